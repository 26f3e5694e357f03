"""Tiny scans, and networks that are no longer at their start."""

from functools import cache

import torch

import torchrecon as tr
from tests.support import randn

EVERYTHING = ["weights", "steps", "thresholds", "gains", "transform"]


@cache
def pet(dtype=torch.float32):
    """A brain in flat air, with an even background and no count in its second frame."""
    study = tr.simulate(size=20, frames=5, counts=3e4, scatter_fraction=0.0, randoms_fraction=0.2)
    counts = study.counts.clone()
    counts[1] = 0
    return study.replace(counts=counts.to(dtype))


@cache
def spect(dtype=torch.float32):
    """A torso with no count in its second frame, which two heads acquire."""
    study = tr.simulate("torso", size=16, slices=6, steps=12, view_duration=6.0, counts=1e5)
    counts = study.counts.clone()
    counts[:, 2:4] = 0
    return study.replace(counts=counts.to(dtype))


@torch.no_grad()
def disturbed(network, size=0.05):
    for seed, parameter in enumerate(network.parameters()):
        parameter += size * randn(parameter.numel(), seed=seed).view(parameter.shape)
    return network
