"""Region growing from a seed, and the volume of the left ventricle that it gives."""

import math
from bisect import bisect_left, insort
from collections.abc import Sequence

import numpy as np
import torch
from scipy.ndimage import binary_fill_holes
from torch import Tensor

from torchrecon.errors import InputError, check_positive

_GREY_LEVELS = 255


def grow_region(
    series: Tensor,
    seed: Sequence[int],
    threshold: float | Sequence[float],
    within: Tensor | None = None,
) -> Tensor:
    """Return, for each frame of `(frames, [slices,] rows, cols)`, the region around `seed`.

    The series is scaled to 0..255 as a whole. The region takes in the neighbour nearest to its
    mean until that one differs by more than `threshold`; then its holes are filled. Several
    thresholds cost little more than the largest, and give `(thresholds, frames, ...)`.
    `within`, one mask or one a frame, fences the region in, as a valve plane must a ventricle.
    """
    grid = tuple(series.shape[1:])
    if len(seed) != len(grid) or not all(0 <= i < n for i, n in zip(seed, grid, strict=True)):
        raise InputError(f"seed must be a voxel of the grid {grid}, not {tuple(seed)}.")
    if not series.isfinite().all():
        raise InputError("The series holds NaN or infinity. Replace them before growing a region.")
    several = np.ndim(threshold) > 0
    limits = [check_positive("threshold", each, or_zero=True) for each in np.ravel(threshold)]
    grey = series.detach().cpu().double().numpy()
    grey = (grey - grey.min()) * (_GREY_LEVELS / (np.ptp(grey) or 1))
    if within is not None:
        if (
            within.shape not in (series.shape, grid)
            or not within.expand_as(series).movedim(0, -1)[tuple(seed)].all()
        ):
            raise InputError(f"within must be a mask of the grid {grid} that holds the seed.")
        grey = np.where(within.cpu().numpy(), grey, np.nan)
    levels = [_joining_levels(frame, tuple(seed), max(limits)) for frame in grey]
    masks = np.array([[_filled(frame <= limit) for frame in levels] for limit in limits])
    return torch.as_tensor(masks if several else masks[0], device=series.device)


def ventricle_volume(
    series: Tensor,
    seed: Sequence[int],
    threshold: float,
    voxel_size: Sequence[float],
    within: Tensor | None = None,
) -> Tensor:
    """Return the volume in mL of the region that `grow_region` finds in each frame.

    `seed` lies in the middle of the cavity. `voxel_size` is in mm, and has three values even for
    one slice: its thickness, then the spacing of rows and of columns.
    """
    if len(voxel_size) != 3:
        raise InputError("voxel_size must be (slice thickness, row spacing, column spacing) in mm.")
    voxels = grow_region(series, seed, threshold, within).flatten(1).sum(1)
    return voxels * math.prod(voxel_size) / 1000


def _joining_levels(image: np.ndarray, seed: tuple[int, ...], limit: float) -> np.ndarray:
    """Return the least threshold at which each voxel joins; infinity for those above `limit`."""
    # NaN marks what cannot join, or has already.
    padded = np.pad(np.ascontiguousarray(image), 1, constant_values=np.nan)
    steps = [sign * stride // padded.itemsize for stride in padded.strides for sign in (-1, 1)]
    values, levels = padded.ravel().tolist(), np.full(padded.shape, np.inf)
    voxel = int(np.ravel_multi_index([index + 1 for index in seed], padded.shape))
    total, size, level = values[voxel], 1, 0.0
    values[voxel] = math.nan
    border: list[tuple[float, int]] = []  # sorted by value
    while level <= limit:
        levels.flat[voxel] = level
        for neighbour in (voxel + step for step in steps):
            if not math.isnan(values[neighbour]):
                insort(border, (values[neighbour], neighbour))
                values[neighbour] = math.nan
        if not border:
            break
        mean = total / size
        place = bisect_left(border, (mean, 0))
        if place == len(border) or (
            place and mean - border[place - 1][0] < border[place][0] - mean
        ):
            place -= 1
        value, voxel = border.pop(place)
        total, size, level = total + value, size + 1, max(level, abs(value - mean))
    return levels[(slice(1, -1),) * image.ndim]


def _filled(mask: np.ndarray) -> np.ndarray:
    """Fill the holes of each slice, so that a stack of one slice behaves as an image does."""
    planes = mask.reshape(-1, *mask.shape[-2:])
    return np.stack([binary_fill_holes(plane) for plane in planes]).reshape(mask.shape)
