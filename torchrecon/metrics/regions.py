"""Figures of regions: curves, contrast and profiles.

A mask or region map lies on the image's last axes. Axes before those, such as frames and
realisations, are kept.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrecon.errors import InputError, check_count
from torchrecon.metrics.image import relative_l2_error
from torchrecon.metrics.inputs import as_pair, check_last_axes, voxels
from torchrecon.physics.conversion import as_labels, as_tensor, as_vector


def region_curves(image: Tensor, labels: Tensor) -> dict[int, Tensor]:
    """Return the mean of each region, `(frames,)`, by its label. Label 0 is outside."""
    image = as_tensor("image", image)
    labels = as_labels("labels", labels, image)
    check_last_axes("labels", labels, image)
    present = labels.unique().tolist()
    return {label: image[..., labels == label].mean(-1) for label in present if label}


def curve_error(curves: Tensor, truth: Tensor) -> Tensor:
    """Return `||curve - truth|| / ||truth||` for each of `(..., times)`: Abdalah's "RMS"."""
    curves, truth = as_pair(curves, truth)
    shape = -1, 1, curves.shape[-1]
    errors = relative_l2_error(curves.reshape(shape), truth.reshape(shape), per_frame=True)
    return errors.view(curves.shape[:-1])


def contrast(image: Tensor, region: Tensor, background: Tensor) -> Tensor:
    """Return `|S - B| / B` of the two regions' means. Over realisations it is Xie's "CRC"."""
    return _signed_contrast(as_tensor("image", image), region, background).abs()


def contrast_recovery(image: Tensor, truth: Tensor, region: Tensor, background: Tensor) -> Tensor:
    """Return `S / B - 1` of the image over that of the truth: Yu's CRC, 1 at best."""
    measured, true = (_signed_contrast(x, region, background) for x in as_pair(image, truth))
    return measured / true


def contrast_to_noise(image: Tensor, region: Tensor, background: Tensor) -> Tensor:
    """Return `(S - B) / SD`, with the sample standard deviation over the background's voxels."""
    image = as_tensor("image", image)
    around = voxels(image, background, "background", minimum=2)
    return (voxels(image, region, "region").mean(-1) - around.mean(-1)) / around.std(-1)


def relative_region_variance(
    image: Tensor, region: Tensor, relative_to: Tensor | None = None
) -> Tensor:
    """Return `sum(((x - mean(x)) / reference)^2) / (n - 1)` over a region's voxels.

    The reference is `relative_to`: with the truth this is Cui's "variance". By default it is the
    image itself, which is Xie's "variance" as printed. Voxels whose reference is 0 are left out.
    """
    pair = as_pair(image, image if relative_to is None else relative_to)
    values, reference = (voxels(x, region, "region", minimum=2) for x in pair)
    active = reference > 0
    count = active.sum(-1)
    mean = ((active * values).sum(-1) / count.clamp_min(1))[..., None]
    total = (active * (values - mean) / torch.where(active, reference, 1)).square().sum(-1)
    return torch.where(count > 1, total / (count - 1).clamp_min(1), torch.nan)


def line_profile(
    image: Tensor, start: Sequence[float], end: Sequence[float], samples: int | None = None
) -> Tensor:
    """Return `(..., samples)` bilinear values from `start` to `end`, both `(row, col)` in pixels.

    Both ends are included. By default the samples are at most one pixel apart.
    """
    image = as_tensor("image", image)
    if image.ndim < 2:
        raise InputError(f"image must end in (rows, cols), not have shape {tuple(image.shape)}.")
    first, last = as_vector("start", start, 2, "axis"), as_vector("end", end, 2, "axis")
    corner = torch.tensor(image.shape[-2:]) - 1
    for point in (first, last):
        if (point < 0).any() or (point > corner).any():
            raise InputError(
                f"The point {point.tolist()} is outside the image, whose last (row, col) is "
                f"{corner.tolist()}."
            )
    samples = math.ceil((last - first).norm()) + 1 if samples is None else samples
    steps = torch.linspace(0, 1, check_count("samples", samples), dtype=first.dtype)
    points = torch.lerp(first, last, steps[:, None])
    (top, left), (bottom, right) = points.floor().long().T, points.ceil().long().T
    down, across = points.frac().to(image).T
    upper = torch.lerp(image[..., top, left], image[..., top, right], across)
    lower = torch.lerp(image[..., bottom, left], image[..., bottom, right], across)
    return torch.lerp(upper, lower, down)


def _signed_contrast(image: Tensor, region: Tensor, background: Tensor) -> Tensor:
    around = voxels(image, background, "background").mean(-1)
    return voxels(image, region, "region").mean(-1) / around - 1
