"""Linear maps with exact adjoints and derivatives of any order."""

from torchrecon.operators.base import LinearOperator, Projector
from torchrecon.operators.blur import GaussianBlur
from torchrecon.operators.dct import DCT
from torchrecon.operators.gradient import Gradient
from torchrecon.operators.matrix import MatrixProjector
from torchrecon.operators.parallel_beam import ParallelBeam
from torchrecon.operators.parallel_hole import ParallelHole
from torchrecon.operators.patches import Patches
from torchrecon.operators.pinhole import Pinhole
from torchrecon.operators.rotation import Rotation
from torchrecon.operators.torch_radon import TorchRadon

__all__ = [
    "DCT",
    "GaussianBlur",
    "Gradient",
    "LinearOperator",
    "MatrixProjector",
    "ParallelBeam",
    "ParallelHole",
    "Patches",
    "Pinhole",
    "Projector",
    "Rotation",
    "TorchRadon",
]
