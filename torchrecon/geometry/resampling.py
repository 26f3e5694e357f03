"""An image on another grid.

Arrays are `(slices, rows, cols)`. `to_source` is the affine from an index of the new grid to one of
the image, both in that order, and its axes must be roughly those of the image.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from nibabel import affines

# An oblique voxel is sampled at no more points than this along each axis.
_MOST_POINTS = 5
# In voxels. Headers round their positions.
_NEGLIGIBLE = 1e-3


def overlaps(old: int, first: float, step: float, new: int) -> np.ndarray:
    """Return `(old, new)`: the share of each new cell that each old one fills.

    Old cell `i` is 1 wide about `i`, and new cell `j` is `step` wide about `first + j * step`.
    """
    apart = abs(np.arange(old)[:, None] - first - step * np.arange(new))
    return np.clip((1 + step) / 2 - apart, 0, min(1, step)) / step


def averaged(image: np.ndarray, to_source: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Return the mean of an image over each voxel of a new grid. It is 0 beyond the image.

    That is exact for parallel grids. An oblique voxel takes the mean of interpolated points.
    """
    steps, first = affines.to_matvec(to_source)
    if _is_parallel(steps, shape):
        for axis in zip(image.shape, first, steps.diagonal(), shape, strict=True):
            image = np.tensordot(image, overlaps(*axis).astype(image.dtype), (0, 0))
        return image
    blocks = np.maximum(abs(steps.diagonal()) // 3, 1)
    if blocks.max() > 1:  # so that a few points stand for the many voxels of a fine image
        coarser = affines.from_matvec(np.diag(blocks), (blocks - 1) / 2)
        image = averaged(image, coarser, np.ceil(image.shape / blocks).astype(int))
        to_source = np.linalg.inv(coarser) @ to_source
    return np.stack([points.mean(-1) for points in _points(image, to_source, shape, order=1)])


def most_common(labels: np.ndarray, to_source: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Return the label that fills the most of each voxel of a new grid. It is 0 beyond the map."""
    planes = []
    for points in _points(labels, to_source, shape, order=0):
        plane, mixed = points[..., 0].copy(), points.min(-1) != points.max(-1)
        plane[mixed] = _modes(points[mixed])
        planes.append(plane)
    return np.stack(planes)


def at_centres(
    image: np.ndarray, to_source: np.ndarray, shape: Sequence[int], order: int = 0
) -> np.ndarray:
    """Return the image's nearest voxel at each centre of a new grid; with `order=1`, linearly."""
    from scipy import ndimage  # slow to import

    options = {"output_shape": tuple(shape), "order": order, "mode": "grid-constant"}
    return ndimage.affine_transform(image, to_source, **options)


def _is_parallel(steps: np.ndarray, shape: Sequence[int]) -> bool:
    drift = (steps - np.diag(steps.diagonal())) * shape
    return bool(abs(drift).max() < 50 * _NEGLIGIBLE)


def _points(
    image: np.ndarray, to_source: np.ndarray, shape: Sequence[int], order: int
) -> Iterator[np.ndarray]:
    """Yield `(rows, cols, points)` for each new slice: the image at even points in each voxel."""
    spans = np.linalg.norm(to_source[:3, :3], axis=0)
    counts = np.ceil(spans - _NEGLIGIBLE).clip(1, _MOST_POINTS).astype(int)
    counts |= order == 0  # an odd number seldom ties
    (deep, high, wide), (slices, rows, cols) = counts, shape
    for index in range(slices):
        finer = affines.from_matvec(np.diag(1 / counts), (1 / counts - 1) / 2 + (index, 0, 0))
        points = at_centres(image, to_source @ finer, (deep, rows * high, cols * wide), order)
        points = points.reshape(deep, rows, high, cols, wide).transpose(1, 3, 0, 2, 4)
        yield points.reshape(rows, cols, -1)


def _modes(values: np.ndarray) -> np.ndarray:
    """Return the commonest value of each row."""
    values, place = np.sort(values), np.arange(values.shape[1])
    starts = np.maximum.accumulate(place * (values != np.roll(values, 1, 1)), 1)
    return values[np.arange(len(values)), (place - starts).argmax(1)]
