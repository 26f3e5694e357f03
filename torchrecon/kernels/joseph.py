"""The matrix of Joseph's projector: linear interpolation along each ray.

A pixel whose centre is `d` pixels from a ray gets the weight `max(0, 1 - d / m) / m`, where `m`
is the larger component of the ray's unit normal.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchrecon.kernels.compiler import kernel, run_in_threads

# Rounding leaves weights of 1e-16 where a ray meets a pixel's centre, or misses it by a pixel.
_NEGLIGIBLE = 1e-12


def joseph_matrix_reference(angles: Tensor, offsets: Tensor, shape: tuple[int, int]) -> Tensor:
    """Return the dense `(rays, rows * cols)` matrix. Offsets and weights are in pixels."""
    y, x = (torch.arange(size, dtype=angles.dtype) - (size - 1) / 2 for size in shape)
    cos, sin, t = (value[:, None, None] for value in (angles.cos(), angles.sin(), offsets))
    slope = torch.maximum(cos.abs(), sin.abs())
    distance = (x * cos - y[:, None] * sin - t).abs()
    return ((1 - distance / slope).clamp_min(0) / slope).flatten(1)


def joseph_matrix(
    angles: np.ndarray, offsets: np.ndarray, columns: np.ndarray, dtype: type = np.float64
) -> Any:
    """Return the same matrix as a scipy CSR array, with pixel (i, j) in column `columns[i, j]`."""
    starts = np.zeros(len(angles) + 1, np.int64)
    weights: np.ndarray
    indices, weights = np.empty(0, np.int32), np.empty(0, dtype)
    run_in_threads(_trace, len(angles), angles, offsets, columns, starts, indices, weights, False)
    np.cumsum(starts, out=starts)
    indices, weights = np.empty(starts[-1], np.int32), np.empty(starts[-1], dtype)
    run_in_threads(_trace, len(angles), angles, offsets, columns, starts, indices, weights, True)
    narrow_starts = starts.astype(np.int32)
    return scipy.sparse.csr_array((weights, indices, narrow_starts), (len(angles), columns.size))


@kernel
def _trace(
    first: int,
    last: int,
    angles: np.ndarray,
    offsets: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    fill: bool,
) -> None:
    """Count each ray's entries into `starts`, or with `fill` write them."""
    rows, cols = columns.shape
    for ray in range(first, last):
        cos, sin = math.cos(angles[ray]), math.sin(angles[ray])
        by_rows = abs(cos) >= abs(sin)
        steps, width = (rows, cols) if by_rows else (cols, rows)
        across, along = (cos, -sin) if by_rows else (-sin, cos)
        entry = starts[ray] if fill else 0
        for step in range(steps):
            crossing = (offsets[ray] - along * (step - (steps - 1) / 2)) / across + (width - 1) / 2
            if not -1 < crossing < width:
                continue
            left = math.floor(crossing)
            for pixel in range(max(left, 0), min(left + 2, width)):
                share = 1 - abs(crossing - pixel)
                if share > _NEGLIGIBLE:
                    if fill:
                        indices[entry] = columns[step, pixel] if by_rows else columns[pixel, step]
                        weights[entry] = share / abs(across)
                    entry += 1
        if not fill:
            starts[ray + 1] = entry
