"""Linear maps with exact adjoints and derivatives of any order."""

from torchrecon.operators.base import FunctionOperator, LinearOperator, Projector
from torchrecon.operators.projectors.lines import LineProjector
from torchrecon.operators.projectors.matrix import MatrixProjector
from torchrecon.operators.projectors.parallel_beam import ParallelBeam
from torchrecon.operators.projectors.parallel_hole import ParallelHole
from torchrecon.operators.projectors.pinhole import Pinhole
from torchrecon.operators.projectors.ring import RingProjector
from torchrecon.operators.projectors.torch_radon import TorchRadon
from torchrecon.operators.transforms.blur import GaussianBlur
from torchrecon.operators.transforms.dct import DCT
from torchrecon.operators.transforms.gradient import Gradient
from torchrecon.operators.transforms.patches import Patches
from torchrecon.operators.transforms.rotation import Rotation
from torchrecon.operators.transforms.warp import RigidWarp

__all__ = [
    "DCT",
    "FunctionOperator",
    "GaussianBlur",
    "Gradient",
    "LineProjector",
    "LinearOperator",
    "MatrixProjector",
    "ParallelBeam",
    "ParallelHole",
    "Patches",
    "Pinhole",
    "Projector",
    "RigidWarp",
    "RingProjector",
    "Rotation",
    "TorchRadon",
]
