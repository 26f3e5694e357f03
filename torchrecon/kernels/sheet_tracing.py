"""The compiled loop over sheets. `sheets.py` defines what it computes.

The image comes as `(rows, cols, levels)`. Neighbouring sheets are done as a block, because their
values lie side by side in the sinogram.
"""

import math

import numpy as np

from torchrecon.kernels.compiler import kernel
from torchrecon.kernels.lane_rows import SQUARE, load_like, transpose_square, zeros
from torchrecon.kernels.lanes import LANES, scratch, store
from torchrecon.kernels.sheet_runs import MARGIN, WIDTHS, Plan, Work, cross_tile, inlined, inner

BLOCK = 32
_WIDEST = WIDTHS[-1]


@kernel
def trace_sheets(
    blocks: np.ndarray,
    rays: np.ndarray,
    plan: Plan,
    response: np.ndarray,
    plane_of_slot: np.ndarray,
    columns: np.ndarray,
    occupied: np.ndarray,
    sinogram: np.ndarray,
    adjoint: bool,
) -> None:
    """Project `columns` into some blocks of a `(time bins, planes, sheets)` sinogram of zeros.

    With `adjoint`, add their back-projection to `columns`. `occupied` is `(rows, cols)`, and false
    where a column need not be visited. `response` is `(time bins, knots)`, or its transpose for the
    adjoint.
    """
    work = _new_work(plan, columns)
    size = len(sinogram) * plan.slot_count
    # The adjoint reads one element before the first slot.
    block = scratch(columns, (BLOCK * size) // LANES + 1)[LANES:].reshape(BLOCK, size)
    knots = scratch(columns, (plan.knots * plan.slot_count) // LANES + 1)[LANES:]
    square = scratch(columns, SQUARE * BLOCK // LANES)
    reach, spans = _nonzero_ranges(response), np.zeros((BLOCK, 2), np.int64)
    for first in blocks:
        count = min(BLOCK, len(rays) - first)
        for k in range(count):
            spans[k, 0], spans[k, 1] = _steps_inside(rays[first + k], occupied)
        if (spans[:count, 0] >= spans[:count, 1]).all():
            continue
        if adjoint:
            _read_block(sinogram, first, count, plane_of_slot, square, block)
        for k in range(count):
            values, (low, high) = block[k], spans[k]
            if not adjoint and (plan.knots == 1 or low >= high):
                values[:] = 0
            if low >= high or (adjoint and not values.any()):
                continue
            if plan.knots > 1 and adjoint:
                _mix(response, reach, values, knots, plan.slot_count)
            elif plan.knots > 1:
                knots[:] = 0
            sums = knots if plan.knots > 1 else values
            _trace(rays[first + k], low, high, plan, work, columns, occupied.shape, sums, adjoint)
            if plan.knots > 1 and not adjoint:
                _mix(response, reach, knots, values, plan.slot_count)
        if not adjoint:
            _write_block(sinogram, first, count, plane_of_slot, square, block)


@kernel
def _new_work(plan: Plan, like: np.ndarray) -> Work:
    vectors = plan.tile_steps // LANES
    origins = scratch(like, vectors)
    origins[:] = MARGIN + np.arange(plan.tile_steps) * plan.step_stride
    return Work(
        scratch(like, (MARGIN + plan.tile_steps * plan.step_stride) // LANES + 1),
        np.zeros(len(plan.slots), like.dtype),
        scratch(like, vectors),
        origins,
        np.zeros(plan.tile_steps, np.uint32),
        scratch(like, vectors),
        np.zeros(plan.tile_steps, np.uint32),
        scratch(like, vectors),
    )


@kernel
def _nonzero_ranges(matrix: np.ndarray) -> np.ndarray:
    ranges = np.zeros((len(matrix), 2), np.int64)
    for row in range(len(matrix)):
        for col in range(matrix.shape[1]):
            if matrix[row, col] != 0:
                ranges[row, 0] = ranges[row, 0] if ranges[row, 1] else col
                ranges[row, 1] = col + 1
    return ranges


@inlined
def _meets(ray: np.ndarray, step: int, occupied: np.ndarray) -> bool:
    lower = math.floor(ray[1] + ray[2] * step)
    for across in range(max(lower, 0), min(lower + 2, occupied.shape[1 if ray[0] else 0])):
        if occupied[step, across] if ray[0] else occupied[across, step]:
            return True
    return False


@inner
def _steps_inside(ray: np.ndarray, occupied: np.ndarray) -> tuple[int, int]:
    """Return the range of steps from the first that meets an occupied column to the last."""
    low, high = 0, occupied.shape[0 if ray[0] else 1]
    ends = ray[1], ray[1] + ray[2] * (high - 1)
    if max(ends) < -1 or min(ends) > occupied.shape[1 if ray[0] else 0]:
        return 0, 0
    while low < high and not _meets(ray, low, occupied):
        low += 1
    while low < high and not _meets(ray, high - 1, occupied):
        high -= 1
    return low, high


@inner
def _trace(
    ray: np.ndarray,
    low: int,
    high: int,
    plan: Plan,
    work: Work,
    columns: np.ndarray,
    shape: tuple[int, int],
    sums: np.ndarray,
    adjoint: bool,
) -> None:
    along_y, start, drift, share_start, share_step, chord = ray
    for piece in range(len(work.lengths)):
        work.lengths[piece] = math.sqrt(chord**2 + plan.rises_mm[piece] ** 2)
    row, col = columns.shape[1] * columns.shape[2], columns.shape[2]
    stride, side, size = (row, col, shape[1]) if along_y else (col, row, shape[0])
    for first in range(low, high, plan.tile_steps):
        steps = min(plan.tile_steps, high - first)
        even = steps + steps % 2
        for step in range(plan.tile_steps):
            work.shares[step] = share_start + share_step * (first + step)
        if adjoint:
            cross_tile(plan, work, even, abs(share_step), sums, adjoint)
        for step in range(even):
            position = start + drift * (first + step)
            index = math.floor(position)
            lower = 1 + index - position if step < steps and 0 <= index < size else 0.0
            upper = position - index if step < steps and 0 <= index + 1 < size else 0.0
            at = min(first + step, high - 1) * stride
            places = (
                at + min(max(index, 0), size - 1) * side,
                at + min(max(index + 1, 0), size - 1) * side,
            )
            _interpolate(plan, work.tile, step, columns, places, lower, upper, adjoint)
        if not adjoint:
            cross_tile(plan, work, even, abs(share_step), sums, adjoint)


@inlined
def _interpolate(
    plan: Plan,
    tile: np.ndarray,
    step: int,
    columns: np.ndarray,
    places: tuple[int, int],
    lower: float,
    upper: float,
    adjoint: bool,
) -> None:
    """Fill a step of the tile from two columns, or for the adjoint empty it into them."""
    zero, (one, other) = zeros(tile, SQUARE), places
    lowers, uppers = zero + lower, zero + upper
    for origin in range(
        MARGIN + step * plan.step_stride, (step + 1) * plan.step_stride, plan.row_stride
    ):
        for at in range(origin, origin + plan.row_length, SQUARE):
            if adjoint:
                values = load_like(tile, at, zero)
                store(columns, one, load_like(columns, one, zero) + values * lowers)
                store(columns, other, load_like(columns, other, zero) + values * uppers)
                store(tile, at, zero)
            else:
                values = load_like(columns, one, zero) * lowers
                store(tile, at, values + load_like(columns, other, zero) * uppers)
            one, other = one + SQUARE, other + SQUARE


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


@inner
def _write_block(
    sinogram: np.ndarray,
    first: int,
    count: int,
    plane_of_slot: np.ndarray,
    square: np.ndarray,
    block: np.ndarray,
) -> None:
    (time_bins, planes, sheets), size = sinogram.shape, block.shape[1]
    for time in range(time_bins):
        for slot in range(0, len(plane_of_slot), SQUARE):
            for k in range(0, BLOCK, SQUARE):
                at = k * size + time * len(plane_of_slot) + slot
                transpose_square(block, at, size, square, k, BLOCK)
            for lane in range(SQUARE):
                plane = plane_of_slot[slot + lane]
                if plane >= 0:
                    _copy(
                        square,
                        lane * BLOCK,
                        sinogram,
                        (time * planes + plane) * sheets + first,
                        count,
                    )


@inner
def _read_block(
    sinogram: np.ndarray,
    first: int,
    count: int,
    plane_of_slot: np.ndarray,
    square: np.ndarray,
    block: np.ndarray,
) -> None:
    (time_bins, planes, sheets), size = sinogram.shape, block.shape[1]
    for time in range(time_bins):
        for slot in range(0, len(plane_of_slot), SQUARE):
            for lane in range(SQUARE):
                plane = plane_of_slot[slot + lane]
                if plane >= 0:
                    _copy(
                        sinogram,
                        (time * planes + plane) * sheets + first,
                        square,
                        lane * BLOCK,
                        count,
                    )
                else:
                    store(square, lane * BLOCK, zeros(square, BLOCK))
            for k in range(0, BLOCK, SQUARE):
                at = k * size + time * len(plane_of_slot) + slot
                transpose_square(square, k, BLOCK, block, at, size)


@inlined
def _copy(source: np.ndarray, start: int, target: np.ndarray, to: int, count: int) -> None:
    if count == BLOCK:
        store(target, to, load_like(source, start, zeros(source, BLOCK)))
    else:
        for k in range(count):
            store(target, to + k, load_like(source, start + k, zeros(source, 1)))
