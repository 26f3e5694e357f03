"""The noise and signal of each frame, estimated from the counts. They make weights unit-free."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import conv2d

from torchrecon.physics.likelihood import safe_ratio

if TYPE_CHECKING:
    from torchrecon.physics.emission import EmissionModel

# On simulated brains and chests, this power keeps the best weight level from 1e5 to 1e7 counts.
# 0 would be a fixed multiple of the noise, and 1 a prior that ignores the count level.
_SNR_POWER = 0.4
# As a share of the scan's. Without it a nearly empty frame would set the step for its neighbours.
_LEAST_SNR = 0.25


def frame_sum(series: Tensor) -> Tensor:
    """Sum each frame of an image or of data, keeping the axes."""
    return series.sum(tuple(range(1, series.ndim)), keepdim=True)


def noise_scale(model: EmissionModel) -> Tensor:
    """See `EmissionModel.noise_scale`."""
    shape = model.composite_image().sum(0, keepdim=True)
    shadow = model.projector(safe_ratio(shape, shape.sum()))
    # Weighted by the object's shadow, the mean count is that of a bin that sees it. One more
    # count gives an empty frame a finite scale.
    seen = shadow * (model.gain > 0)
    counts = frame_sum(seen * model.counts).clamp_min(0) + seen.amax()
    mean_count = safe_ratio(counts, frame_sum(seen))
    unit = model.gain.detach().amax()
    squared_gain = _typical_entry(model) * frame_sum(shadow * (model.gain / unit) ** 2)
    information = safe_ratio(squared_gain, mean_count)
    return unit * torch.where(information > 0, information, 1).sqrt() * (information > 0)


def penalty_scale(model: EmissionModel) -> Tensor:
    """See `EmissionModel.penalty_scale`."""
    squared_snr = level(model, model.noise_scale()).square()
    squared_snr = squared_snr + _LEAST_SNR**2 * squared_snr.mean()
    return model.noise_scale() * squared_snr ** (-_SNR_POWER / 2)


def level(model: EmissionModel, scale: Tensor) -> Tensor:
    """Return the activity-weighted mean of `scale` times each frame, or 1 for a dead frame."""
    scaled = scale * model.composite_image()
    mean = safe_ratio(frame_sum(scaled.square()), frame_sum(scaled))
    return torch.where(mean > 0, mean, 1)


def dispersion(data: Tensor, gain: Tensor, background: Tensor) -> Tensor:
    """Return each frame's variance over its mean: 1 for counts, and the unit of corrected data.

    The variance is that of a high-order difference over views and bins, which little of a
    sinogram's signal survives once the pattern of the gain is divided out.
    """
    if min(data.shape[-2:]) < 3:
        return data.new_ones(())
    data, gain = data.detach(), (gain / gain.amax()).detach().expand_as(data)
    taps = data.new_tensor([1, -2, 1]).outer(data.new_tensor([1, -2, 1])) / 6

    def filtered(values: Tensor, kernel: Tensor) -> Tensor:
        planes = conv2d(values.reshape(-1, 1, *values.shape[-2:]), kernel[None, None])
        return planes.view(*values.shape[:-2], *planes.shape[-2:])

    dead_nearby = filtered((gain == 0).to(data), taps.abs()) > 0
    weights = safe_ratio(~dead_nearby, filtered(safe_ratio(1, gain**2), taps**2))
    variance = frame_sum(
        weights * filtered(safe_ratio(data - background.detach(), gain), taps) ** 2
    )
    total = frame_sum(weights * filtered(safe_ratio(data, gain**2), taps**2))
    return torch.where(variance > 0, variance / torch.maximum(total, variance.sqrt()), 1)


def _typical_entry(model: EmissionModel) -> Tensor:
    """Return `sum A_ij^2 / sum A_ij` over a few voxels near the centre."""
    shape = model.projector.input_shape
    points = model.counts.new_zeros(3, *shape)
    for point, place in zip(points, (0.37, 0.5, 0.58), strict=True):
        point[tuple(math.floor(place * size) for size in shape)] = 1
    response = model.projector(points)
    return safe_ratio(response.square().sum(), response.sum())
