"""The motion in a series that is already reconstructed, and the series without it."""

import numpy as np
import torch

from torchrecon.corrections.motion.estimate import motion_of
from torchrecon.geometry.motion import Motion
from torchrecon.physics.coincidences.image_grid import ImageGrid


def motion_in_series(
    series: np.ndarray, voxel_size: tuple[float, ...], starts: np.ndarray, reference: int
) -> Motion:
    """Return the motion of `(frames, slices, rows, cols)`, about the middle of the image."""
    is_known = np.isfinite(series).all(0)
    images = torch.from_numpy(np.where(is_known, series, 0).astype(np.float32))
    seen = torch.from_numpy(is_known) & images.any(0).any(2, keepdim=True).any(1, keepdim=True)
    return motion_of(
        images, ImageGrid(series.shape[1:], voxel_size), seen.float(), starts, reference
    )


def moved_back(frame: np.ndarray, voxel_size: tuple[float, ...], pose: np.ndarray) -> np.ndarray:
    """Return a volume that shows a head in a pose, given as a matrix, as it lay before.

    Cubic splines keep it about as sharp as the frames that did not move. What had left the image,
    or was not a number, is NaN.
    """
    from scipy import ndimage  # slow to import

    size, middle = np.array(voxel_size), (np.array(frame.shape) - 1) / 2
    matrix = pose[2::-1, 2::-1] * size / size[:, None]
    offset = middle - matrix @ middle + pose[2::-1, 3] / size
    is_known = np.isfinite(frame)
    moved = ndimage.affine_transform(np.where(is_known, frame, 0), matrix, offset, mode="nearest")
    known = ndimage.affine_transform(is_known, matrix, offset, order=0, mode="grid-constant")
    return np.where(known, moved, np.nan)
