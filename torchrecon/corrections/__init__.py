"""Corrections that are worked out from a scan before it is reconstructed."""

from torchrecon.corrections.window_scatter import with_window_scatter

__all__ = ["with_window_scatter"]
