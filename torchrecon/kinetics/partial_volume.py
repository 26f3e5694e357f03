"""Partial-volume correction of region curves by Rousset's geometric transfer matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from torchrecon.errors import InputError, check_positive
from torchrecon.operators.transforms.blur import FWHM_PER_SIGMA

_REACH = 4.0  # sigmas


def transfer_matrix(
    labels: Any, voxel_size: Sequence[float], fwhm: float | Sequence[float]
) -> np.ndarray:
    """Return the share of region `j`'s true value that the mean of region `i` shows, `(i, j)`.

    The true values of uniform regions are then `numpy.linalg.solve(matrix, means)`. Every voxel
    is in a region, so the background is one too. Activity goes on beyond the edges of the image.

    Args:
        labels: `(slices, rows, cols)`. The regions are its distinct values, in rising order.
        voxel_size: Of slices, rows and columns, in mm.
        fwhm: Of the image's Gaussian blur in mm: one number, or `(x, y, z)` along its columns,
            rows and slices.
    """
    widths = list(fwhm) if isinstance(fwhm, list | tuple | np.ndarray) else [fwhm] * 3
    if len(widths) != 3:
        raise InputError(f"The FWHM must be one number of mm, or three as [x,y,z], not {fwhm}.")
    widths = [check_positive("The FWHM", each, or_zero=True) for each in widths[::-1]]
    sigma = np.array(widths) / FWHM_PER_SIGMA / voxel_size
    margins = np.ceil(_REACH * sigma).astype(int) + 1
    labels = np.asarray(labels)
    _, regions, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    regions = regions.reshape(labels.shape)
    spill = np.empty((len(sizes), len(sizes)))
    for source, tight in enumerate(ndimage.find_objects(regions + 1)):
        pairs = zip(tight, margins, strict=True)
        near = regions[tuple(slice(max(s.start - m, 0), s.stop + m) for s, m in pairs)]
        inside = (near == source).astype(float)
        seen = ndimage.gaussian_filter(inside, sigma, mode="nearest", truncate=_REACH)
        spill[:, source] = np.bincount(near.ravel(), seen.ravel(), len(sizes))
    return spill / sizes[:, None]
