"""The gradient of the Poisson term from one subset at a time, with its variance reduced."""

import random

import torch
from torch import Tensor

from torchrecon.kernels.framewise import Part, framewise
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.poisson import PoissonModel

# A float32 series of more voxels than this is remembered in half precision.
_MOST_IN_FULL = 2**22
# What is remembered only has to cancel noise, so it may be cut off to fit that precision.
_LARGEST = 1e4
# Stale gradients feed back, and at EM's step plain SAGA makes the smoothest mode oscillate. With
# half of each renewed, this share of the step damps all modes, for any number of subsets.
_RENEWED, SAFE_STEP = 0.5, 0.6


class SubsetGradients:
    """One pass of SAGA (Defazio, Bach and Lacoste-Julien, 2014) through `n` subsets.

    The estimate from subset `k` is `n * (g_k - m_k) + sum(m)`, where `m_k` is a running mean of
    its gradient. The noise of the subsets cancels as the image settles, so there is no limit cycle.

    Attributes:
        remembered: The `m_k`, as shares of the sensitivity. Without subsets there are none.
        order: In which to take the subsets. It is shuffled, with the iteration as the seed.
    """

    def __init__(self, model: PoissonModel, remembered: tuple[Tensor, ...], iteration: int) -> None:
        self.model, self.remembered = model, remembered
        self._subsets = model.subsets(max(len(remembered), 1))
        self.order = random.Random(iteration).sample(range(len(self._subsets)), len(self._subsets))

    @staticmethod
    def at_first(image: Tensor, subsets: int) -> tuple[Tensor, ...]:
        """Return what is remembered before the first pass."""
        halved = image.dtype == torch.float32 and image.numel() > _MOST_IN_FULL
        zeros = torch.zeros_like(image, dtype=torch.float16 if halved else None)
        return (zeros,) * subsets if subsets > 1 else ()

    def at(self, image: Tensor, subset: int, box: tuple[slice, ...] = ()) -> Tensor:
        """Return the estimate of the whole gradient from a subset, and remember its own.

        Both are needed only within `box`, if there is one.
        """
        ratio, sensitivity = self._subsets[subset].back_project_ratio(image), self.model.sensitivity
        if not self.remembered:
            return sensitivity - ratio
        count, old = len(self.remembered), self.remembered

        def estimate(part: Part) -> tuple[Tensor, ...]:
            seen, shares = part(sensitivity), [part(each).to(image) for each in old]
            news = 1 / count - safe_ratio(part(ratio), seen) - shares[subset]
            share = (shares[subset] + _RENEWED * news).clamp_min(-_LARGEST)
            return (count * news + sum(shares)) * seen, share.to(old[subset])

        gradient, share = framewise(estimate, image, box)
        self.remembered = (*old[:subset], share, *old[subset + 1 :])
        return gradient
