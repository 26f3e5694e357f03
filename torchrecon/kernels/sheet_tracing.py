"""The compiled loop over sheets. `sheets.py` defines what it computes.

The image comes as `(rows, cols, levels)`. Neighbouring sheets are done as a block, because their
values lie side by side in the sinogram.
"""

import math
from typing import Any

import numpy as np

from torchrecon.kernels.compiler import kernel
from torchrecon.kernels.lane_rows import SQUARE, add_to, load_like, zeros
from torchrecon.kernels.lanes import store
from torchrecon.kernels.sheet_blocks import BLOCK, read_block, write_block
from torchrecon.kernels.sheet_runs import MARGIN, WIDTHS, Plan, Work, cross_tile, inlined, inner

_WIDEST = WIDTHS[-1]


@kernel
def trace_blocks(
    firsts: np.ndarray,
    rays: np.ndarray,
    plan: Plan,
    room: tuple[Any, ...],
    mixing: tuple[np.ndarray, np.ndarray],
    plane_of_slot: np.ndarray,
    columns: np.ndarray,
    occupied: np.ndarray,
    sinogram: np.ndarray,
) -> None:
    """Project `columns` into some blocks of a `(time bins, planes, sheets)` sinogram of zeros.

    The adjoint adds to `columns` instead. `occupied` is `(rows, cols)`, and false where a column
    need not be visited. `mixing` is the matrix from knots to time bins, or its transpose, and the
    range of each of its rows that is not zero.
    """
    work, knots, block, square, spans = room
    timed = plan.knots > 1
    for first in firsts:
        count = min(BLOCK, len(rays) - first)
        if not _find_spans(rays[first : first + count], occupied, spans):
            continue
        if plan.adjoint:
            read_block(sinogram, first, count, plane_of_slot, square, block)
        for k in range(count):
            values, low, high = block[k], spans[k, 0], spans[k, 1]
            if not plan.adjoint and (low >= high or not timed):
                _clear(values)
            if low >= high or (plan.adjoint and _is_zero(values)):
                continue
            if timed and plan.adjoint:
                _mix(*mixing, values, knots, plan.slot_count)
            elif timed:
                _clear(knots)
            _trace(rays[first + k], low, high, plan, work, columns, knots if timed else values)
            if timed and not plan.adjoint:
                _mix(*mixing, knots, values, plan.slot_count)
        if not plan.adjoint:
            write_block(sinogram, first, count, plane_of_slot, square, block)


@inlined
def _clear(values: np.ndarray) -> None:
    for k in range(len(values)):
        values[k] = 0


@inlined
def _is_zero(values: np.ndarray) -> bool:
    k = 0
    while k < len(values) and values[k] == 0:
        k += 1
    return k == len(values)


@inlined
def _meets(ray: np.ndarray, step: int, occupied: np.ndarray) -> bool:
    lower = math.floor(ray[1] + ray[2] * step)
    for across in range(max(lower, 0), min(lower + 2, occupied.shape[1 if ray[0] else 0])):
        if occupied[step, across] if ray[0] else occupied[across, step]:
            return True
    return False


@inner
def _find_spans(rays: np.ndarray, occupied: np.ndarray, spans: np.ndarray) -> int:
    """Write each sheet's range of steps that holds occupied columns, and return their total."""
    total = 0
    for k in range(len(rays)):
        ray = rays[k]
        low, high = 0, occupied.shape[0 if ray[0] else 1]
        one, other = ray[1], ray[1] + ray[2] * (high - 1)
        if max(one, other) < -1 or min(one, other) > occupied.shape[1 if ray[0] else 0]:
            high = 0
        while low < high and not _meets(ray, low, occupied):
            low += 1
        while low < high and not _meets(ray, high - 1, occupied):
            high -= 1
        spans[k, 0], spans[k, 1] = low, high
        total += high - low
    return total


@inner
def _trace(
    ray: np.ndarray,
    low: int,
    high: int,
    plan: Plan,
    work: Work,
    columns: np.ndarray,
    sums: np.ndarray,
) -> None:
    for piece in range(len(work.pieces)):
        work.pieces[piece, 4] = math.sqrt(ray[5] ** 2 + work.pieces[piece, 2] ** 2)
    for first in range(low, high, plan.tile_steps):
        steps = min(plan.tile_steps, high - first)
        even = steps + steps % 2
        for step in range(plan.tile_steps):
            work.steps[0, step] = ray[3] + ray[4] * (first + step)
        # The adjoint needs this tile's columns next, and the projection those of the next tile.
        ahead = first if plan.adjoint else first + steps
        for k in range(min(len(work.wanted) // 2, plan.tile_steps)):
            one, other, _, _ = _neighbours(ray, ahead + k, high, columns)
            work.wanted[2 * k], work.wanted[2 * k + 1] = one, other
        if not plan.adjoint:
            for step in range(even):
                _fill(
                    plan, work.tile, step, columns, *_neighbours(ray, first + step, high, columns)
                )
        cross_tile(plan, work, even, abs(ray[4]), columns, sums)
        if plan.adjoint:
            for step in range(even):
                _empty(
                    plan, work.tile, step, columns, *_neighbours(ray, first + step, high, columns)
                )


@inlined
def _neighbours(
    ray: np.ndarray, step: int, end: int, columns: np.ndarray
) -> tuple[int, int, float, float]:
    """Return where a step's two columns start, and their weights. From `end` on, those are 0."""
    rows, cols, depth = columns.shape
    stride, side, size = (cols * depth, depth, cols) if ray[0] else (depth, cols * depth, rows)
    position = ray[1] + ray[2] * step
    index = math.floor(position)
    lower = 1 + index - position if step < end and 0 <= index < size else 0.0
    upper = position - index if step < end and 0 <= index + 1 < size else 0.0
    at = min(step, end - 1) * stride
    one, other = min(max(index, 0), size - 1), min(max(index + 1, 0), size - 1)
    return at + one * side, at + other * side, lower, upper


@inlined
def _fill(
    plan: Plan,
    tile: np.ndarray,
    step: int,
    columns: np.ndarray,
    one: int,
    other: int,
    lower: float,
    upper: float,
) -> None:
    """Fill a step of the tile from two columns."""
    zero, origin = zeros(tile, SQUARE), MARGIN + step * plan.step_stride
    end = one + columns.shape[2]
    while one < end:
        for k in range(0, plan.row_length, SQUARE):
            values = load_like(columns, one + k, zero) * lower
            store(tile, origin + k, values + load_like(columns, other + k, zero) * upper)
        one, other, origin = (
            one + plan.row_length,
            other + plan.row_length,
            origin + plan.row_stride,
        )


@inlined
def _empty(
    plan: Plan,
    tile: np.ndarray,
    step: int,
    columns: np.ndarray,
    one: int,
    other: int,
    lower: float,
    upper: float,
) -> None:
    """Add a step of the tile to two columns, and zero it."""
    zero, origin = zeros(tile, SQUARE), MARGIN + step * plan.step_stride
    end = one + columns.shape[2]
    while one < end:
        for k in range(0, plan.row_length, SQUARE):
            values = load_like(tile, origin + k, zero)
            add_to(columns, one + k, values * lower)
            add_to(columns, other + k, values * upper)
            store(tile, origin + k, zero)
        one, other, origin = (
            one + plan.row_length,
            other + plan.row_length,
            origin + plan.row_stride,
        )


@inner
def _mix(
    matrix: np.ndarray, reach: np.ndarray, source: np.ndarray, target: np.ndarray, slots: int
) -> None:
    """Do `target = matrix @ source` on rows of `slots` elements. `reach` is the matrix's band."""
    zero = zeros(source, _WIDEST)
    for slot in range(0, slots, _WIDEST):
        for row in range(len(matrix)):
            total = zero
            for col in range(np.uint64(reach[row, 0]), np.uint64(reach[row, 1])):
                total += load_like(source, np.int64(col) * slots + slot, zero) * matrix[row, col]
            store(target, row * slots + slot, total)
