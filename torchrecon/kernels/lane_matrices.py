"""Small complex matrices of lanes, for kernels.

They lie in one scratch array, `work`. A `Matrix` is `(start, row stride, column stride, sign of
the imaginary part)`, so a conjugate transpose moves no data. `planes` is a batch of matrices
outside: `(real and imaginary parts, rows, cols, batch)`, with any strides, read and written by
blocks of lanes.
"""

from typing import Any

import numpy as np

from torchrecon.kernels.compiler import kernel
from torchrecon.kernels.lanes import (
    LANES,
    filled,
    if_greater,
    load,
    magnitude,
    maximum,
    sqrt,
    store,
)

Matrix = tuple[int, int, int, int]
ELEMENT = 2 * LANES


@kernel
def multiply(
    work: np.ndarray,
    out: Matrix,
    left: Matrix,
    right: Matrix,
    rows: int,
    inner: int,
    cols: int,
    add: bool = False,
) -> None:
    for i in range(rows):
        for j in range(cols):
            rr = ri = ir = ii = filled(work, 0)
            for k in range(inner):
                (ar, ai), (br, bi) = get(work, left, i, k), get(work, right, k, j)
                rr, ri, ir, ii = rr + ar * br, ri + ar * bi, ir + ai * br, ii + ai * bi
            real, imag = rr - left[3] * right[3] * ii, right[3] * ri + left[3] * ir
            if add:
                before = get(work, out, i, j)
                real, imag = real + before[0], imag + before[1]
            put(work, out, i, j, real, imag)


@kernel
def copy_scaled(work: np.ndarray, source: Matrix, target: Matrix, rows: int, cols: int) -> Any:
    """Copy, scaled so that no square overflows. Return the divisor and the new Frobenius norm."""
    scale = squares = filled(work, 0)
    for i in range(rows):
        for j in range(cols):
            real, imag = get(work, source, i, j)
            scale = maximum(scale, magnitude(real) + magnitude(imag))
    scale = if_greater(scale, np.finfo(work.dtype).tiny, scale, 1)
    inverse = 1 / scale
    for i in range(rows):
        for j in range(cols):
            real, imag = get(work, source, i, j)
            real, imag = real * inverse, imag * inverse
            squares += real * real + imag * imag
            put(work, target, i, j, real, imag)
    return scale, sqrt(squares)


@kernel
def column_length(work: np.ndarray, matrix: Matrix, rows: int, col: int) -> Any:
    squares = filled(work, 0)
    for row in range(rows):
        real, imag = get(work, matrix, row, col)
        squares += real * real + imag * imag
    return sqrt(squares)


@kernel
def scale_column(work: np.ndarray, matrix: Matrix, rows: int, col: int, gain: Any) -> None:
    for row in range(rows):
        real, imag = get(work, matrix, row, col)
        put(work, matrix, row, col, gain * real, gain * imag)


@kernel
def read(work: np.ndarray, matrix: Matrix, planes: np.ndarray, block: int) -> None:
    parts, rows, cols, batch = planes.shape
    first, count = block * LANES, min(LANES, batch - block * LANES)
    for i in range(rows):
        for j in range(cols):
            put(work, matrix, i, j, filled(work, 0), filled(work, 0))
            for part in range(parts):
                slot = _slot(matrix, i, j) + part * LANES
                if _is_one_vector(planes, count):
                    store(work, slot, load(planes, _offset(planes, part, i, j) + first))
                    continue
                for lane in range(count):
                    work[slot + lane] = planes[part, i, j, first + lane]


@kernel
def write(work: np.ndarray, matrix: Matrix, planes: np.ndarray, block: int) -> None:
    parts, rows, cols, batch = planes.shape
    first, count = block * LANES, min(LANES, batch - block * LANES)
    for i, j, part in np.ndindex(rows, cols, parts):
        slot = _slot(matrix, i, j) + part * LANES
        if _is_one_vector(planes, count):
            store(planes, _offset(planes, part, i, j) + first, load(work, slot))
            continue
        for lane in range(count):
            planes[part, i, j, first + lane] = work[slot + lane]


@kernel
def _is_one_vector(planes: np.ndarray, count: int) -> bool:
    return count == LANES and planes.strides[3] == planes.itemsize


@kernel
def _offset(planes: np.ndarray, part: int, row: int, col: int) -> int:
    strides = planes.strides
    return (part * strides[0] + row * strides[1] + col * strides[2]) // planes.itemsize


@kernel
def place(number: int, rows: int, cols: int) -> Matrix:
    return number * rows * cols * ELEMENT, ELEMENT, rows * ELEMENT, 1


@kernel
def adjoint(matrix: Matrix) -> Matrix:
    return matrix[0], matrix[2], matrix[1], -matrix[3]


@kernel
def _slot(matrix: Matrix, row: int, col: int) -> int:
    return matrix[0] + row * matrix[1] + col * matrix[2]


@kernel
def get(work: np.ndarray, matrix: Matrix, row: int, col: int) -> Any:
    slot = _slot(matrix, row, col)
    return load(work, slot), load(work, slot + LANES)


@kernel
def put(work: np.ndarray, matrix: Matrix, row: int, col: int, real: Any, imag: Any) -> None:
    slot = _slot(matrix, row, col)
    store(work, slot, real)
    store(work, slot + LANES, imag)
