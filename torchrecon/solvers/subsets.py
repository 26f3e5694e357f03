"""Ordered subsets of views."""

import math

import torch

from torchrecon.physics.emission import EmissionModel
from torchrecon.physics.study import Study

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


def ordered_subsets(study: Study, count: int) -> tuple[EmissionModel, ...]:
    """Return the models of `count` interleaved groups of views, each far from the one before."""
    count = min(count, len(study.angles))
    model = study.model
    if count == 1:
        return (model,)

    def build() -> tuple[EmissionModel, ...]:
        by_angle = (study.angles % (2 * math.pi)).argsort(stable=True)
        order = (torch.arange(count) * _GOLDEN_RATIO % 1).argsort().argsort()
        return tuple(model.subset(by_angle[first::count]) for first in order.tolist())

    return model.constant(("subsets", count), build)
