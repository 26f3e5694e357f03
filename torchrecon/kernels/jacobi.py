"""Singular values of many small complex matrices: one-sided Jacobi, a matrix in each lane.

Plane rotations make the columns of `A` orthogonal, `G = A V`, and their lengths are the singular
values. Arrays are `(parts, rows, cols, batch)` with `rows >= cols`; `parts` is 1 for real
matrices, and 2 for real and imaginary parts.
"""

from typing import Any

import numpy as np

from torchrecon.kernels.compiler import kernel
from torchrecon.kernels.lane_matrices import (
    ELEMENT,
    Matrix,
    adjoint,
    column_length,
    copy_scaled,
    get,
    multiply,
    place,
    put,
    read,
    scale_column,
    write,
)
from torchrecon.kernels.lanes import (
    LANES,
    any_greater,
    filled,
    if_greater,
    load,
    magnitude,
    maximum,
    scratch,
    sqrt,
    store,
)

_MOST_SWEEPS = 30


@kernel
def threshold(
    first: int, last: int, planes: np.ndarray, levels: np.ndarray, out: np.ndarray
) -> None:
    """Write `G diag(h / s^2) G^H A`, with `h = max(1 - level / s, 0)`, for each block of lanes."""
    _, rows, cols, _ = planes.shape
    work = scratch(planes, 6 * rows * cols)
    a, g, inner = place(0, rows, cols), place(1, rows, cols), place(2, rows, cols)
    for block in range(first, last):
        read(work, a, planes, block)
        scale, norm = copy_scaled(work, a, g, rows, cols)
        level = load(levels, block * LANES) / scale
        if not any_greater(norm, level):
            continue  # every singular value is within the level, and `out` is already 0
        _orthogonalise(work, g, rows, rows, cols, level)
        multiply(work, inner, adjoint(g), a, cols, rows, cols)
        for col in range(cols):
            value = column_length(work, g, rows, col)
            gain = if_greater(value, level, (1 - level / value) / (value * value), 0)
            scale_column(work, g, rows, col, gain)
        multiply(work, a, g, inner, rows, cols, cols)
        write(work, a, out, block)


@kernel
def threshold_backward(
    first: int,
    last: int,
    planes: np.ndarray,
    levels: np.ndarray,
    gradient: np.ndarray,
    out: np.ndarray,
    level_gradient: np.ndarray,
) -> None:
    """Write `(E V diag(h) + G N) V^H` for the gradient `E`; see `singular_values._backward`."""
    _, rows, cols, _ = planes.shape
    tall = rows + cols
    work, values = scratch(planes, 10 * tall * cols), scratch(planes, cols)
    g, e, p = place(0, tall, cols), place(1, tall, cols), place(2, tall, cols)
    k, n = place(3, tall, cols), place(4, tall, cols)
    v = (g[0] + rows * ELEMENT, g[1], g[2], 1)  # below G, so that it turns with G
    zero = filled(work, 0)
    for block in range(first, last):
        read(work, e, planes, block)
        scale, norm = copy_scaled(work, e, g, rows, cols)
        level = load(levels, block * LANES) / scale
        if not any_greater(norm, level):
            continue
        for i in range(cols):
            for j in range(cols):
                put(work, v, i, j, filled(work, i == j), zero)
        _orthogonalise(work, g, rows, tall, cols, level)
        for i in range(cols):
            store(values, i * LANES, column_length(work, g, rows, i))
        read(work, e, gradient, block)
        multiply(work, p, e, v, rows, cols, cols)
        multiply(work, k, adjoint(g), p, cols, rows, cols)
        slope = zero
        for i in range(cols):
            value = load(values, i * LANES)
            slope -= if_greater(value, level, get(work, k, i, i)[0] / value, 0)
            scale_column(work, p, rows, i, if_greater(value, level, 1 - level / value, 0))
            for j in range(cols):
                weight = _divided_difference(value, load(values, j * LANES), level)
                upper, lower = get(work, k, i, j), get(work, k, j, i)
                put(work, n, i, j, weight * (upper[0] + lower[0]), weight * (upper[1] - lower[1]))
        store(level_gradient, block * LANES, slope)
        multiply(work, p, g, n, rows, cols, cols, True)
        multiply(work, e, p, adjoint(v), rows, cols, cols)
        write(work, e, out, block)


@kernel
def singular_values(first: int, last: int, planes: np.ndarray, out: np.ndarray) -> None:
    """Write the singular values, in no order, to `out`: `(cols, batch in whole blocks)`."""
    _, rows, cols, _ = planes.shape
    work = scratch(planes, 2 * rows * cols)
    g = place(0, rows, cols)
    for block in range(first, last):
        read(work, g, planes, block)
        scale, _ = copy_scaled(work, g, g, rows, cols)
        _orthogonalise(work, g, rows, rows, cols, filled(work, 0))
        for col in range(cols):
            store(
                out, col * out.shape[1] + block * LANES, scale * column_length(work, g, rows, col)
            )


@kernel
def _orthogonalise(
    work: np.ndarray, g: Matrix, rows: int, tall: int, cols: int, level: Any
) -> None:
    """Rotate pairs of columns, `tall` rows of them, until their first `rows` are orthogonal."""
    epsilon = np.finfo(work.dtype).eps
    tolerance = (16 * epsilon) ** 2
    # A column that is shorter than the level need only be orthogonal as if it were that long.
    shortest = maximum(level * level, (64 * epsilon) ** 2)
    for _ in range(_MOST_SWEEPS):
        rotated = False
        for i in range(cols - 1):
            for j in range(i + 1, cols):
                left = right = real = imag = filled(work, 0)
                for row in range(rows):
                    (pr, pi), (qr, qi) = get(work, g, row, i), get(work, g, row, j)
                    left += pr * pr + pi * pi
                    right += qr * qr + qi * qi
                    real += pr * qr + pi * qi
                    imag += pr * qi - pi * qr
                overlap = real * real + imag * imag
                allowed = tolerance * maximum(left, shortest) * maximum(right, shortest)
                if not any_greater(overlap, allowed):
                    continue
                rotated = True
                gap = (right - left) * 0.5
                root = sqrt(gap * gap + overlap)
                divisor = gap + if_greater(gap, 0, root, 0 - root)
                inverse = 1 / sqrt(divisor * divisor + overlap)
                # The sign goes to the sine, so that the cosine is positive.
                cos = if_greater(overlap, allowed, magnitude(divisor) * inverse, 1)
                sin = if_greater(overlap, allowed, if_greater(gap, 0, inverse, 0 - inverse), 0)
                sr, si = sin * real, sin * imag
                for row in range(tall):
                    (pr, pi), (qr, qi) = get(work, g, row, i), get(work, g, row, j)
                    put(work, g, row, i, cos * pr - sr * qr - si * qi, cos * pi - sr * qi + si * qr)
                    put(work, g, row, j, cos * qr + sr * pr - si * pi, cos * qi + sr * pi + si * pr)
        if not rotated:
            return


@kernel
def _divided_difference(first: Any, second: Any, level: Any) -> Any:
    """Return `(h(s1) - h(s2)) / (s1^2 - s2^2)`, in forms that hold where the two are equal."""
    high, low = maximum(first, second), if_greater(first, second, second, first)
    share = if_greater(low, level, level / low, (high - level) / (high - low))
    return if_greater(high, level, share / (high * (high + low)), 0)
