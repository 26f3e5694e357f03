"""The structural similarity index of Wang et al. (2004)."""

import torch
from torch import Tensor

from torchrecon.metrics.inputs import as_series_pair, over_frames

_SIGMA, _RADIUS = 1.5, 5
_LUMINANCE_FLOOR, _CONTRAST_FLOOR = 0.01**2, 0.03**2
_VOXELS_AT_ONCE = 2**22


def ssim(image: Tensor, truth: Tensor, *, per_frame: bool = False) -> Tensor:
    """Return the mean SSIM over frames, or each frame's. It is differentiable.

    The window is an 11 x 11 Gaussian of sigma 1.5 pixels within each slice, cut down for smaller
    images, and the range is each frame's true maximum. This is scikit-image's figure with
    `gaussian_weights=True, use_sample_covariance=False`. A frame whose truth is empty has no
    range: it is left out of the mean, and is NaN with `per_frame`.
    """
    image, truth = as_series_pair(image, truth)
    peak = truth.amax(tuple(range(1, truth.ndim)), keepdim=True)
    scale = torch.where(peak > 0, peak, 1)
    # A few frames at a time, since the windows take a dozen copies of what they are given.
    frames = max(_VOXELS_AT_ONCE // truth[0].numel(), 1)
    parts = zip(*(each.split(frames) for each in (image, truth, scale)), strict=True)
    values = torch.cat([_of_frames(x / unit, y / unit) for x, y, unit in parts])
    return over_frames(values, peak.flatten() > 0, per_frame)


def _of_frames(x: Tensor, y: Tensor) -> Tensor:
    mean_x, mean_y = _window_mean(x), _window_mean(y)
    product, squares = mean_x * mean_y, mean_x**2 + mean_y**2
    covariance = _window_mean(x * y) - product
    variances = _window_mean(x**2 + y**2) - squares
    luminance = (2 * product + _LUMINANCE_FLOOR) / (squares + _LUMINANCE_FLOOR)
    structure = (2 * covariance + _CONTRAST_FLOOR) / (variances + _CONTRAST_FLOOR)
    return (luminance * structure).flatten(1).mean(1)


def _window_mean(x: Tensor) -> Tensor:
    """Return the weighted mean of each window that lies wholly inside the image."""
    return _windows(x.shape[-2], x) @ x @ _windows(x.shape[-1], x).T


def _windows(size: int, like: Tensor) -> Tensor:
    radius = min(_RADIUS, (size - 1) // 2)
    places = torch.arange(size, device=like.device, dtype=like.dtype)
    offsets = places - places[radius : size - radius, None]
    weights = (-0.5 * (offsets / _SIGMA) ** 2).exp() * (offsets.abs() <= radius)
    return weights / weights.sum(1, keepdim=True)
