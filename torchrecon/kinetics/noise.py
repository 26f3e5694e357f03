"""The noise in each frame of a curve, from the scatter about a fit.

Weights are seldom right: the noise also follows the activity and the decay. So the variance is
one over the weight, times a level that may drift over some frames.
"""

import torch
from torch import Tensor

from torchrecon.kinetics.frames import Frames
from torchrecon.kinetics.regression import Regression, combined

_REACH = 3.0  # frames, as the sigma of the window over which the level is found
_FAR = 0.003  # the say of distant frames, which count only where no near one was fitted
_SETTLED = 0.1  # of the scan. From then on a curve is smooth in the logarithm of time.
_MOST_TERMS = 6


def unit_variance(weights: Tensor) -> Tensor:
    """Return the variance that the weights stand for. A frame without weight is given none."""
    return torch.where(weights > 0, 1 / weights, 0)


def noise_level(weights: Tensor, misfit: Tensor, expected: Tensor) -> Tensor:
    """Return each frame's variance over `unit_variance`, `(frames, count)`.

    `expected` is the mean square of `misfit` if that level were 1. It is below the variance,
    since a fit follows some of the noise. Frames with a weight of 0 have no say.
    """
    place = torch.arange(len(misfit), dtype=misfit.dtype)
    window = (-((place - place[:, None]) / _REACH).square() / 2).exp() + _FAR
    if weights.shape[1] == 1:  # shared weights can go into the window, which saves two passes
        return ((window * weights.T) @ misfit.square()).div_((window * weights.T) @ expected)
    return (window @ (weights * misfit.square())) / (window @ (weights * expected))


def curve_variance(curves: Tensor, frames: Frames, weights: Tensor) -> Tensor:
    """Return the variance of curves `(frames, count)` from their roughness, with no kinetic model.

    It is NaN where fewer than three frames are past the bolus.
    """
    settled = frames.start >= _SETTLED * frames.end[-1]
    used = weights * settled[:, None]
    terms = min(_MOST_TERMS, 2 + int((used > 0).any(1).sum()) // 5)
    regression = Regression(_smooth_curves(frames, settled, terms), used)
    misfit = curves - combined(regression.columns, regression.solve(curves))
    columns, variance = regression.columns, unit_variance(weights)
    followed = sum(
        x * combined(columns, row) for x, row in zip(columns, regression.inverse, strict=True)
    )
    level = noise_level(used, misfit, variance - followed)
    return torch.where((used > 0).sum(0) > terms, level * variance, torch.nan)


def _smooth_curves(frames: Frames, settled: Tensor, terms: int) -> list[Tensor]:
    """Return the frame means of powers of the logarithm of time, by Gauss' two points."""
    points = frames.middle + frames.duration * torch.tensor([[-1], [1]]) / 12**0.5
    logarithm = torch.where(settled, points / frames.end[-1], 1).log()
    centred = logarithm - logarithm.min() / 2
    return [(centred**power).mean(0)[:, None] for power in range(terms)]
