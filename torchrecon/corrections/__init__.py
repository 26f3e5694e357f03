"""Corrections that are worked out from a scan before it is reconstructed."""
