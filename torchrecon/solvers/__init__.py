"""Reconstruction algorithms, all on one `init` and `step` interface."""

from torchrecon.solvers.base import Solver
from torchrecon.solvers.em import MLEM, OSEM
from torchrecon.solvers.methods import METHODS, create
from torchrecon.solvers.result import Progress, Record, Result, WeightSearch
from torchrecon.solvers.state import State

__all__ = [
    "METHODS",
    "create",
    "MLEM",
    "OSEM",
    "Progress",
    "Record",
    "Result",
    "Solver",
    "State",
    "WeightSearch",
]
