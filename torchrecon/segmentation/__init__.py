"""Clustering of curves, region growing and gating."""

from torchrecon.segmentation.clustering import dirichlet_process, kmeans, spectral
from torchrecon.segmentation.gating import frame_phases, gate_series, gate_study
from torchrecon.segmentation.region_growing import grow_region, ventricle_volume

__all__ = [
    "dirichlet_process",
    "frame_phases",
    "gate_series",
    "gate_study",
    "grow_region",
    "kmeans",
    "spectral",
    "ventricle_volume",
]
