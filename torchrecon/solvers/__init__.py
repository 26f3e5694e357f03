"""Reconstruction algorithms, all on one `init` and `step` interface."""

from torchrecon.solvers.base import Solver
from torchrecon.solvers.classical.em import MLEM, OSEM
from torchrecon.solvers.classical.fbp import FBP
from torchrecon.solvers.classical.kem import KEM
from torchrecon.solvers.factors.fads import FADS
from torchrecon.solvers.factors.sifads import SIFADS
from torchrecon.solvers.factors.spline import Spline
from torchrecon.solvers.kinetic.basis import TemporalBasis
from torchrecon.solvers.kinetic.de import DE
from torchrecon.solvers.kinetic.patlak import DirectPatlak
from torchrecon.solvers.kinetic.sdes import SDES
from torchrecon.solvers.learned.solver import Learned
from torchrecon.solvers.least_squares.ist_tv import ISTTV
from torchrecon.solvers.least_squares.ls_tv import LSTV, TVAL
from torchrecon.solvers.least_squares.pwls import PWLS
from torchrecon.solvers.methods import METHODS, create
from torchrecon.solvers.penalised.base import PenalisedSolver
from torchrecon.solvers.penalised.fppg import FPPG
from torchrecon.solvers.penalised.plh_io import PLHIO
from torchrecon.solvers.penalised.poisson_tv import PoissonTV
from torchrecon.solvers.penalised.split_bregman import SplitBregman
from torchrecon.solvers.result import (
    Comparison,
    Progress,
    Record,
    Result,
    Uncertainty,
    WeightSearch,
)
from torchrecon.solvers.state import State

__all__ = [
    "DE",
    "FADS",
    "FBP",
    "FPPG",
    "ISTTV",
    "KEM",
    "LSTV",
    "METHODS",
    "MLEM",
    "OSEM",
    "PLHIO",
    "PWLS",
    "SDES",
    "SIFADS",
    "TVAL",
    "Comparison",
    "DirectPatlak",
    "Learned",
    "PenalisedSolver",
    "PoissonTV",
    "Progress",
    "Record",
    "Result",
    "Solver",
    "Spline",
    "SplitBregman",
    "State",
    "TemporalBasis",
    "Uncertainty",
    "WeightSearch",
    "create",
]
