"""Errors of an image against the truth.

Images are `(frames, [slices,] rows, cols)`, or `(rows, cols)` for one frame. A `mask` on the last
axes keeps its voxels alone. Each function returns one number, or one a frame with `per_frame`.
A figure that divides by the truth is NaN where the truth is empty.
"""

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.metrics.inputs import as_series_pair, over_frames, voxels


def relative_l2_error(
    image: Tensor, truth: Tensor, mask: Tensor | None = None, *, per_frame: bool = False
) -> Tensor:
    """Return `||image - truth|| / ||truth||`."""
    error, truth = _errors(image, truth, mask, per_frame)
    return _ratio(error.norm(dim=-1), truth.norm(dim=-1))


def relative_rmse(
    image: Tensor, truth: Tensor, mask: Tensor | None = None, *, per_frame: bool = False
) -> Tensor:
    """Return the root mean squared error over the mean of the truth: Häggström's rRMSE."""
    error, truth = _errors(image, truth, mask, per_frame)
    return _ratio(error.norm(dim=-1) / error.shape[-1] ** 0.5, truth.mean(-1))


def mean_error(
    image: Tensor, truth: Tensor, mask: Tensor | None = None, *, per_frame: bool = False
) -> Tensor:
    """Return `mean(image - truth)`, in the image's unit: Yu's "bias" as printed."""
    return _errors(image, truth, mask, per_frame)[0].mean(-1)


def mean_absolute_error(
    image: Tensor, truth: Tensor, mask: Tensor | None = None, *, per_frame: bool = False
) -> Tensor:
    """Return `mean(|image - truth|)`, in the image's unit: Yu's "bias" as the tables read."""
    return _errors(image, truth, mask, per_frame)[0].abs().mean(-1)


def mean_squared_error(
    image: Tensor, truth: Tensor, mask: Tensor | None = None, *, per_frame: bool = False
) -> Tensor:
    """Return `mean((image - truth)^2)`, in the image's unit squared: Yu's "variance"."""
    return _errors(image, truth, mask, per_frame)[0].square().mean(-1)


def mean_absolute_relative_error(
    image: Tensor, truth: Tensor, mask: Tensor | None = None, *, per_frame: bool = False
) -> Tensor:
    """Return `mean(|image - truth| / truth)` of each frame, averaged: Xie's and Cui's "bias".

    Voxels whose truth is 0 are left out, and so are empty frames.
    """
    error, truth = _errors(image, truth, mask, per_frame=True)
    active = truth > 0
    total = (active * error.abs() / torch.where(active, truth, 1)).sum(-1)
    return over_frames(total / active.sum(-1).clamp_min(1), active.any(-1), per_frame)


def psnr(
    image: Tensor, truth: Tensor, mask: Tensor | None = None, *, per_frame: bool = False
) -> Tensor:
    """Return `10 log10(max(truth)^2 / mean((image - truth)^2))` of each frame in dB, averaged.

    Empty frames are left out. A perfect frame gives infinity.
    """
    error, truth = _errors(image, truth, mask, per_frame=True)
    peak = truth.amax(-1)
    relative = error / torch.where(peak > 0, peak, 1)[:, None]
    mean_square = torch.where(peak > 0, relative.square().mean(-1), 1)
    return over_frames(-10 * mean_square.log10(), peak > 0, per_frame)


def _errors(
    image: Tensor, truth: Tensor, mask: Tensor | None, per_frame: bool
) -> tuple[Tensor, Tensor]:
    """Return the error and the truth as `(frames, voxels)`, or as one vector of all frames."""
    image, truth = as_series_pair(image, truth)
    if mask is not None:
        image, truth = voxels(image, mask), voxels(truth, mask)
    if image.ndim == 1 and per_frame:
        raise InputError("This figure is taken frame by frame: give a mask without a frame axis.")
    return (image - truth).flatten(int(per_frame)), truth.flatten(int(per_frame))


def _ratio(error: Tensor, scale: Tensor) -> Tensor:
    return torch.where(scale > 0, error / torch.where(scale > 0, scale, 1), torch.nan)
