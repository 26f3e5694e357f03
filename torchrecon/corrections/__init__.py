"""Corrections that are worked out from a scan before it is reconstructed."""

from torchrecon.corrections.motion.estimate import estimate_motion
from torchrecon.corrections.scatter.estimate import estimate_scatter
from torchrecon.corrections.window_scatter import with_window_scatter

__all__ = ["estimate_motion", "estimate_scatter", "with_window_scatter"]
