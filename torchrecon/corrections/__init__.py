"""Corrections that are worked out from a scan before it is reconstructed."""

from torchrecon.corrections.scatter.estimate import estimate_scatter
from torchrecon.corrections.window_scatter import with_window_scatter

__all__ = ["estimate_scatter", "with_window_scatter"]
