"""Linear maps with exact adjoints and derivatives of any order."""

from torchrecon.operators.base import LinearOperator, Projector
from torchrecon.operators.blur import GaussianBlur
from torchrecon.operators.gradient import Gradient
from torchrecon.operators.matrix import MatrixProjector
from torchrecon.operators.parallel_beam import ParallelBeam

__all__ = [
    "GaussianBlur",
    "Gradient",
    "LinearOperator",
    "MatrixProjector",
    "ParallelBeam",
    "Projector",
]
