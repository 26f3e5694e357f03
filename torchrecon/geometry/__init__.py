"""Where things are: the image grid, PET scanners and their sinograms."""

from torchrecon.geometry.motion import Motion
from torchrecon.geometry.named_scanners import SCANNERS, named_scanner
from torchrecon.geometry.ring_scanner import RingScanner
from torchrecon.geometry.sinogram_layout import SinogramLayout

__all__ = ["SCANNERS", "Motion", "RingScanner", "SinogramLayout", "named_scanner"]
