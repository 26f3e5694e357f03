"""The noise and signal of each frame, estimated from the counts. They make weights unit-free."""

import math

import torch
from torch import Tensor
from torch.nn.functional import conv2d

from torchrecon.operators.base import LinearOperator
from torchrecon.physics.likelihood import safe_ratio

# On simulated brains and chests, this power keeps the best weight level from 1e5 to 1e7 counts.
# 0 would be a fixed multiple of the noise, and 1 a prior that ignores the count level.
_SNR_POWER = 0.4
# As a share of the scan's. Without it a nearly empty frame would set the step for its neighbours.
_LEAST_SNR = 0.25


def frame_sum(series: Tensor) -> Tensor:
    """Sum each frame of an image or of data, keeping the axes."""
    return series.sum(tuple(range(1, series.ndim)), keepdim=True)


def penalty_scale(noise_scale: Tensor, composite: Tensor) -> Tensor:
    """See `PoissonModel.penalty_scale`."""
    squared_snr = level(noise_scale * composite).square()
    squared_snr = squared_snr + _LEAST_SNR**2 * squared_snr.mean()
    return noise_scale * squared_snr ** (-_SNR_POWER / 2)


def joint_scale(noise_scale: Tensor, composite: Tensor) -> Tensor:
    """As `penalty_scale`, but with one signal-to-noise ratio: that of all frames together."""
    return noise_scale * level(noise_scale * composite).square().sum() ** (-_SNR_POWER / 2)


def level(series: Tensor) -> Tensor:
    """Return the activity-weighted mean of each frame, or 1 for a dead frame."""
    mean = safe_ratio(frame_sum(series.square()), frame_sum(series))
    return torch.where(mean > 0, mean, 1)


def dispersion(data: Tensor, gain: Tensor, background: Tensor) -> Tensor:
    """Return each frame's variance over its mean: 1 for counts, and the unit of corrected data.

    The variance is that of a high-order difference over views and bins, which little of a
    sinogram's signal survives once the pattern of the gain is divided out.
    """
    if min(data.shape[-2:]) < 3:
        return data.new_ones(())
    gain = (gain / gain.amax()).expand_as(data)
    taps = data.new_tensor([1, -2, 1]).outer(data.new_tensor([1, -2, 1])) / 6

    def filtered(values: Tensor, kernel: Tensor) -> Tensor:
        planes = conv2d(values.reshape(-1, 1, *values.shape[-2:]), kernel[None, None])
        return planes.view(*values.shape[:-2], *planes.shape[-2:])

    dead_nearby = filtered((gain == 0).to(data), taps.abs()) > 0
    weights = safe_ratio(~dead_nearby, filtered(safe_ratio(1, gain**2), taps**2))
    variance = frame_sum(weights * filtered(safe_ratio(data - background, gain), taps) ** 2)
    total = frame_sum(weights * filtered(safe_ratio(data, gain**2), taps**2))
    noisy = torch.where(variance > 0, variance, 1)  # keeps the gradient finite
    return torch.where(variance > 0, noisy / torch.maximum(total, noisy.sqrt()), 1)


def typical_entry(projector: LinearOperator, like: Tensor) -> Tensor:
    """Return `sum A_ij^2 / sum A_ij` over a few voxels near the centre."""
    shape = projector.input_shape
    points = like.new_zeros(3, *shape)
    for point, place in zip(points, (0.37, 0.5, 0.58), strict=True):
        point[tuple(math.floor(place * size) for size in shape)] = 1
    response = projector(points)
    return safe_ratio(response.square().sum(), response.sum())
