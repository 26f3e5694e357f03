"""An image as `(rows, cols, levels)`, the layout that sheets are cut from, and the way back."""

import math

import numpy as np

from torchrecon.kernels.compiler import kernel
from torchrecon.kernels.lane_rows import SQUARE, transpose_square


@kernel
def to_columns(
    first: int,
    last: int,
    image: np.ndarray,
    levels: np.ndarray,
    columns: np.ndarray,
    occupied: np.ndarray,
) -> None:
    """Interpolate some rows of the image onto the levels, and mark the columns that hold any."""
    width, depth = columns.shape[1:]
    lines = np.zeros((SQUARE, width), image.dtype)
    for row in range(first, last):
        found = occupied[row]
        found[:] = False
        for z in range(len(image)):
            for col in range(image.shape[2]):
                found[col] |= image[z, row, col] != 0
        for level in range(0, depth, SQUARE):
            lines[:] = 0
            for k in range(SQUARE):
                lower = math.floor(levels[level + k])
                for z in range(max(lower, 0), min(lower + 2, len(image))):
                    _add_scaled(lines[k], image[z, row], 1 - abs(levels[level + k] - z))
            for col in range(0, width, SQUARE):
                transpose_square(lines, col, width, columns[row], col * depth + level, depth)


@kernel
def from_columns(
    first: int, last: int, copies: np.ndarray, levels: np.ndarray, image: np.ndarray
) -> None:
    """Add the adjoint of `to_columns` of the copies' sum to the image, and zero the copies."""
    width, depth = copies.shape[2:]
    lines = np.zeros((SQUARE, width), image.dtype)
    for row in range(first, last):
        total = copies[0, row].reshape(-1)
        for copy in range(1, len(copies)):
            _add_scaled(total, copies[copy, row].reshape(-1), 1.0)
            copies[copy, row].reshape(-1)[:] = 0
        for level in range(0, depth, SQUARE):
            for col in range(0, width, SQUARE):
                transpose_square(total, col * depth + level, depth, lines, col, width)
            for k in range(SQUARE):
                lower = math.floor(levels[level + k])
                for z in range(max(lower, 0), min(lower + 2, len(image))):
                    _add_scaled(image[z, row], lines[k], 1 - abs(levels[level + k] - z))
        total[:] = 0


@kernel
def _add_scaled(target: np.ndarray, source: np.ndarray, factor: float) -> None:
    if factor:
        scale = target.dtype.type(factor)
        for k in range(min(len(target), len(source))):
            target[k] += scale * source[k]
