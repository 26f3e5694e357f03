"""Solvers as networks, and their training. Lightning is imported only once `train` is called."""

from torchrecon.learning.checkpoints import load_network, save_network
from torchrecon.learning.examples import Example, Examples, from_scan, from_scans
from torchrecon.learning.journal import Validation
from torchrecon.learning.network import Unrolled, unroll
from torchrecon.learning.phantoms import from_phantoms
from torchrecon.learning.plan import Plan
from torchrecon.learning.training import Outcome, train

__all__ = [
    "Example",
    "Examples",
    "Outcome",
    "Plan",
    "Unrolled",
    "Validation",
    "from_phantoms",
    "from_scan",
    "from_scans",
    "load_network",
    "save_network",
    "train",
    "unroll",
]
