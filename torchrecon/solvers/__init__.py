"""Reconstruction algorithms, all on one `init` and `step` interface."""

from torchrecon.solvers.base import Solver
from torchrecon.solvers.em import MLEM, OSEM
from torchrecon.solvers.fads import FADS
from torchrecon.solvers.fbp import FBP
from torchrecon.solvers.fppg import FPPG
from torchrecon.solvers.ist_tv import ISTTV
from torchrecon.solvers.kem import KEM
from torchrecon.solvers.ls_tv import LSTV, TVAL
from torchrecon.solvers.methods import METHODS, create
from torchrecon.solvers.penalised import PenalisedSolver
from torchrecon.solvers.plh_io import PLHIO
from torchrecon.solvers.poisson_tv import PoissonTV
from torchrecon.solvers.pwls import PWLS
from torchrecon.solvers.result import Progress, Record, Result, WeightSearch
from torchrecon.solvers.sdes import DE, SDES
from torchrecon.solvers.sifads import SIFADS
from torchrecon.solvers.spline import Spline
from torchrecon.solvers.split_bregman import SplitBregman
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
    "PenalisedSolver",
    "PoissonTV",
    "Progress",
    "Record",
    "Result",
    "Solver",
    "Spline",
    "SplitBregman",
    "State",
    "WeightSearch",
    "create",
]
