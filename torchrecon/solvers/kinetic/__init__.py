"""Reconstruction together with kinetics and segmentation."""
