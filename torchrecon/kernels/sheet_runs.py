"""The innermost loops of the ring projector: pieces of runs of planes, through a tile of a sheet.

A tile holds some steps of a sheet. Each step has a row of levels for each phase, with zeros between
the rows, so the planes of a run find their levels side by side. A piece is up to 32 of them, held
in registers while they cross the tile. With one phase, a plane's upper level is the next lane's
lower one, so one load serves both and the shift by a lane is made once, in the sums.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from torchrecon.kernels.lane_cells import round_down
from torchrecon.kernels.lane_rows import add_to, load_like, prefetch, store_whole, zeros
from torchrecon.kernels.lanes import LANES, filled, if_greater, load, maximum, store

WIDTHS = 4, 16, 32
# The zeros before and after each row of a tile, which a piece may lie wholly in.
MARGIN = 40
# The levels of this many pieces are found before any is traced, so that none waits for them.
GROUP = 8

# Nothing here allocates, and counting references would cost more than a narrow piece does.
inner = register_jitable(_nrt=False, error_model="numpy")
inlined = register_jitable(_nrt=False, error_model="numpy", forceinline=True)


class Plan(NamedTuple):
    """What is the same for every sheet."""

    firsts: tuple[int, ...]  # the first piece of each width, and the number of pieces
    slot_count: int
    phases: int
    row_length: int
    row_stride: int
    step_stride: int
    tile_steps: int
    knots: int
    knot_spacing: float
    adjoint: bool


class Work(NamedTuple):
    """One thread's room. Heights are in spacings: one place along a tile's row."""

    # (pieces, 5): the run's height at the line's middle; its rise; that in mm; the piece's first
    # lane in the run; the length in mm of its lines in this sheet
    pieces: np.ndarray
    slots: np.ndarray  # (pieces,): of the first lane
    tile: np.ndarray
    # (3, steps): the share of the way from the line's middle; where the step starts in the tile;
    # its share of the way from one knot to the next
    steps: np.ndarray
    knots: np.ndarray  # (steps + 1,): the knot before each step
    places: np.ndarray  # (GROUP * steps,): where a piece's lower levels lie in the tile
    weights: np.ndarray  # the same: of the upper levels
    wanted: np.ndarray  # (pieces,): a column of the image to fetch while that piece is traced


@inlined
def cross_tile(
    plan: Plan, work: Work, steps: int, share_step: Any, columns: np.ndarray, sums: np.ndarray
) -> None:
    """Add an even number of steps to `sums`, which is `(knots, slots)`, or do the adjoint."""
    _cross(zeros(sums, 4), plan.firsts[0:2], plan, work, steps, share_step, columns, sums)
    _cross(zeros(sums, 16), plan.firsts[1:3], plan, work, steps, share_step, columns, sums)
    _cross(zeros(sums, 32), plan.firsts[2:4], plan, work, steps, share_step, columns, sums)


@inlined
def _cross(
    zero: Any,
    pieces: tuple[int, ...],
    plan: Plan,
    work: Work,
    steps: int,
    share_step: Any,
    columns: np.ndarray,
    sums: np.ndarray,
) -> None:
    tile, places, weights = work.tile, work.places, work.weights
    above, known = plan.row_stride if plan.phases > 1 else 1, -1.0
    for first in range(pieces[0], pieces[1], GROUP):
        last = min(first + GROUP, pieces[1])
        _find_levels(plan, work, first, last, steps)
        for piece in range(first, last):
            slot, length = _start(work, piece, columns), work.pieces[piece, 4]
            at = (piece - first) * plan.tile_steps
            mm = zero + length * share_step
            if plan.knots > 1:
                if length != known:
                    _find_knots(plan, work, steps, length)
                    known = length
                tables = places[at:], weights[at:], work.knots, work.steps[2]
                if plan.adjoint:
                    _spread_timed(zero, tile, above, *tables, sums[slot:], plan.slot_count, mm)
                else:
                    _gather_timed(zero, tile, above, *tables, sums[slot:], plan.slot_count, mm)
            elif plan.adjoint:
                _spread(zero, tile, above, places, weights, at, steps, sums, slot, mm)
            else:
                _gather(zero, tile, above, places, weights, at, steps, sums, slot, mm)


@inlined
def _start(work: Work, piece: int, columns: np.ndarray) -> int:
    """Return a piece's first slot, having asked for the column that is wanted meanwhile."""
    column = work.wanted[np.uint64(piece)]
    if column >= 0:
        for at in range(column, column + columns.shape[2], 64 // columns.itemsize):
            prefetch(columns, at)
    return work.slots[np.uint64(piece)]


@inlined
def _clamped(lanes: Any, least: Any, most: Any) -> Any:
    lanes = maximum(lanes, least)
    return if_greater(most, lanes, lanes, most)


@inlined
def _find_levels(plan: Plan, work: Work, first: int, last: int, steps: int) -> None:
    least, most = filled(work.tile, -1 - WIDTHS[-1]), filled(work.tile, plan.row_length)
    for step in range(0, steps, LANES):
        share, origin = load(work.steps, step), load(work.steps, plan.tile_steps + step)
        at = step
        for piece in range(np.uint64(first), np.uint64(last)):
            # The lane is added last: a run's pieces share planes, so they must round alike.
            position = share * work.pieces[piece, 1] + work.pieces[piece, 0]
            whole = round_down(position)
            place = origin + _clamped(whole + work.pieces[piece, 3], least, most)
            weight = position - whole
            if plan.phases > 1:
                weight *= plan.phases
                phase = round_down(weight)
                phase = if_greater(phase, plan.phases - 1, plan.phases - 1, phase)
                place, weight = place + phase * plan.row_stride, weight - phase
            store_whole(work.places, at, place)
            store(work.weights, at, weight)
            at += plan.tile_steps


@inlined
def _find_knots(plan: Plan, work: Work, steps: int, length: Any) -> None:
    """Fill in each step's knot and its share of the way on. A knot of -1 follows the last."""
    least, most = filled(work.tile, 0), filled(work.tile, plan.knots - 1)
    for step in range(0, steps, LANES):
        position = load(work.steps, step) * (length / plan.knot_spacing) + most * 0.5
        position = _clamped(position, least, most)
        whole = _clamped(round_down(position), least, most - 1)
        store_whole(work.knots, step, whole)
        store(work.steps, 2 * plan.tile_steps + step, position - whole)
    work.knots[steps] = -1


@inlined
def _gather(
    zero: Any,
    tile: np.ndarray,
    above: int,
    places: np.ndarray,
    weights: np.ndarray,
    first: int,
    steps: int,
    sums: np.ndarray,
    slot: int,
    mm: Any,
) -> None:
    total, upper = zero, zero
    if above == 1:
        for step in range(first, first + steps, 2):
            k, j = np.uint64(step), np.uint64(step + 1)
            one, other = load_like(tile, places[k], zero), load_like(tile, places[j], zero)
            total += one + other
            upper += one * weights[k] + other * weights[j]
        add_to(sums, slot - 1, upper * mm)
        add_to(sums, slot, (total - upper) * mm)
    else:
        for step in range(first, first + steps):
            k = np.uint64(step)
            lower = load_like(tile, places[k], zero)
            total += lower + (load_like(tile, places[k] + above, zero) - lower) * weights[k]
        add_to(sums, slot, total * mm)


@inlined
def _spread(
    zero: Any,
    tile: np.ndarray,
    above: int,
    places: np.ndarray,
    weights: np.ndarray,
    first: int,
    steps: int,
    sums: np.ndarray,
    slot: int,
    mm: Any,
) -> None:
    values, below = load_like(sums, slot, zero) * mm, load_like(sums, slot - 1, zero) * mm
    for k in range(np.uint64(first), np.uint64(first + steps)):
        _deposit(tile, places[k], above, weights[k], values, below)


@inlined
def _deposit(
    tile: np.ndarray, place: Any, above: int, weight: Any, values: Any, below: Any
) -> None:
    """Share values between two levels. `below` is `values` of the planes one lane lower."""
    if above == 1:
        add_to(tile, place, values + (below - values) * weight)
    else:
        upper = values * weight
        add_to(tile, place, values - upper)
        add_to(tile, place + above, upper)


@inlined
def _gather_timed(
    zero: Any,
    tile: np.ndarray,
    above: int,
    places: np.ndarray,
    weights: np.ndarray,
    knots: np.ndarray,
    parts: np.ndarray,
    sums: np.ndarray,
    stride: int,
    mm: Any,
) -> None:
    k = np.uint64(0)
    while knots[k] >= 0:
        knot = knots[k]
        total, later = zero, zero
        while knots[k] == knot:
            lower = load_like(tile, places[k], zero)
            sample = lower + (load_like(tile, places[k] + above, zero) - lower) * weights[k]
            total += sample
            later += sample * parts[k]
            k += np.uint64(1)
        add_to(sums, knot * stride, (total - later) * mm)
        add_to(sums, knot * stride + stride, later * mm)


@inlined
def _spread_timed(
    zero: Any,
    tile: np.ndarray,
    above: int,
    places: np.ndarray,
    weights: np.ndarray,
    knots: np.ndarray,
    parts: np.ndarray,
    sums: np.ndarray,
    stride: int,
    mm: Any,
) -> None:
    k = np.uint64(0)
    while knots[k] >= 0:
        knot = knots[k]
        at = knot * stride
        values, below = load_like(sums, at, zero) * mm, load_like(sums, at - 1, zero) * mm
        change = load_like(sums, at + stride, zero) * mm - values
        change_below = load_like(sums, at + stride - 1, zero) * mm - below
        while knots[k] == knot:
            here = values + change * parts[k], below + change_below * parts[k]
            _deposit(tile, places[k], above, weights[k], *here)
            k += np.uint64(1)
