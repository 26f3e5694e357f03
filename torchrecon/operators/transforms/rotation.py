"""Rotation of an image onto a canvas that holds all of it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from torch import Tensor

from torchrecon.geometry.grid import centred_positions, check_shape
from torchrecon.kernels.modes import check_constant
from torchrecon.operators.projectors.matrix import SparseOperator


class Rotation(SparseOperator):
    """Turn `(..., rows, cols)` anticlockwise by `angle` radians, as shown with row 0 on top.

    Interpolation is bilinear, with zeros outside, and the canvas grows so that no corner is
    cropped. The adjoint is the exact transpose, not the opposite rotation.
    """

    def __init__(self, shape: Sequence[int], angle: float = math.pi / 4) -> None:
        rows, cols = check_shape("shape", shape, axes=2)
        check_constant("angle", angle)
        cos, sin = math.cos(angle), math.sin(angle)
        extents = rows * abs(cos) + cols * abs(sin), rows * abs(sin) + cols * abs(cos)
        canvas = [math.ceil(extent - 1e-9) for extent in extents]
        y, x = np.meshgrid(*(centred_positions(size).numpy() for size in canvas), indexing="ij")
        row, col = y * cos + x * sin + (rows - 1) / 2, x * cos - y * sin + (cols - 1) / 2
        super().__init__(
            bilinear_matrix(row.ravel(), col.ravel(), rows, cols), (rows, cols), canvas
        )

    def norm_bound(self, like: Tensor | None = None) -> float:
        return math.sqrt(self.matrix.sum(axis=0).max() * self.matrix.sum(axis=1).max())


def bilinear_matrix(row: np.ndarray, col: np.ndarray, rows: int, cols: int) -> Any:
    """Return the matrix that samples a `(rows, cols)` image at these points."""
    near_row = np.floor(row).astype(int)[:, None] + [0, 0, 1, 1]
    near_col = np.floor(col).astype(int)[:, None] + [0, 1, 0, 1]
    weights = (1 - abs(row[:, None] - near_row)) * (1 - abs(col[:, None] - near_col))
    inside = (near_row >= 0) & (near_row < rows) & (near_col >= 0) & (near_col < cols)
    used = inside & (weights > 1e-12)
    places = used.nonzero()[0], (near_row * cols + near_col)[used]
    return scipy.sparse.csr_array((weights[used], places), shape=(len(row), rows * cols))
