"""The innermost loops of the ring projector: pieces of runs of planes, through a tile of a sheet.

A tile holds some steps of a sheet. Each step has a row of levels for each phase, with zeros between
the rows, so the planes of a run find their levels side by side. A piece is up to 32 of them, held
in registers while they cross the tile. Each loop has its transpose beside it.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from torchrecon.kernels.lane_cells import round_down
from torchrecon.kernels.lane_rows import load_like, store_whole, zeros
from torchrecon.kernels.lanes import LANES, filled, if_greater, load, maximum, store

WIDTHS = 4, 8, 16, 32
# The zeros before and after each row of a tile, which a piece may lie wholly in.
MARGIN = 40

# Nothing here allocates, and counting references would cost more than a narrow piece does.
inner = register_jitable(_nrt=False, error_model="numpy")
inlined = register_jitable(_nrt=False, error_model="numpy", inline="always")


class Plan(NamedTuple):
    """What is the same for every sheet. Heights are in spacings: one place along a tile's row."""

    heights: np.ndarray  # of each piece's first lane, at the line's middle
    rises: np.ndarray  # from the line's first end to its second
    rises_mm: np.ndarray
    slots: np.ndarray  # of each piece's first lane
    firsts: np.ndarray  # the first piece of each width, and the number of pieces
    slot_count: int
    phases: int
    row_length: int
    row_stride: int
    step_stride: int
    tile_steps: int
    knots: int
    knot_spacing: float


class Work(NamedTuple):
    """One thread's room. From `shares` on, each has one entry for each step of a tile."""

    tile: np.ndarray
    lengths: np.ndarray  # of each piece's lines in this sheet, in mm
    shares: np.ndarray  # of the way from the line's middle
    origins: np.ndarray  # where the step starts in the tile
    places: np.ndarray  # where the piece's lower levels lie in the tile
    weights: np.ndarray  # of the upper levels
    knots: np.ndarray  # the knot before the step
    parts: np.ndarray  # of the way to the next knot


@inlined
def cross_tile(
    plan: Plan, work: Work, steps: int, share_step: float, sums: np.ndarray, adjoint: bool
) -> None:
    """Add an even number of steps to `sums`, which is `(knots, slots)`, or do the adjoint."""
    _cross(zeros(sums, 4), 0, plan, work, steps, share_step, sums, adjoint)
    _cross(zeros(sums, 8), 1, plan, work, steps, share_step, sums, adjoint)
    _cross(zeros(sums, 16), 2, plan, work, steps, share_step, sums, adjoint)
    _cross(zeros(sums, 32), 3, plan, work, steps, share_step, sums, adjoint)


@inner
def _cross(
    zero: Any,
    kind: int,
    plan: Plan,
    work: Work,
    steps: int,
    share_step: float,
    sums: np.ndarray,
    adjoint: bool,
) -> None:
    width = WIDTHS[kind]
    for piece in range(np.uint64(plan.firsts[kind]), np.uint64(plan.firsts[kind + 1])):
        height, rise = plan.heights[piece], plan.rises[piece]
        start, end = height + rise * work.shares[0], height + rise * work.shares[steps - 1]
        if max(start, end) < -width or min(start, end) > plan.row_length:
            continue
        _find_levels(plan, work, steps, height, rise, width)
        slot, mm = plan.slots[piece], work.lengths[piece] * share_step
        if plan.knots == 1:
            if adjoint:
                _spread(zero, plan, work, steps, sums, slot, mm)
            else:
                _gather(zero, plan, work, steps, sums, slot, mm)
        else:
            _find_knots(plan, work, steps, work.lengths[piece])
            if adjoint:
                _spread_timed(zero, plan, work, steps, sums, slot, mm)
            else:
                _gather_timed(zero, plan, work, steps, sums, slot, mm)


@inlined
def _clamped(lanes: Any, least: Any, most: Any) -> Any:
    lanes = maximum(lanes, least)
    return if_greater(most, lanes, lanes, most)


@inlined
def _find_levels(plan: Plan, work: Work, steps: int, height: Any, rise: Any, width: int) -> None:
    least, most = filled(work.tile, -1 - width), filled(work.tile, plan.row_length)
    for step in range(0, steps, LANES):
        position = _clamped(load(work.shares, step) * rise + height, least, most)
        whole = round_down(position)
        place, weight = load(work.origins, step) + whole, position - whole
        if plan.phases > 1:
            weight *= plan.phases
            phase = round_down(weight)
            phase = if_greater(phase, plan.phases - 1, plan.phases - 1, phase)
            place, weight = place + phase * plan.row_stride, weight - phase
        store_whole(work.places, step, place)
        store(work.weights, step, weight)


@inlined
def _find_knots(plan: Plan, work: Work, steps: int, length: Any) -> None:
    least, most = filled(work.tile, 0), filled(work.tile, plan.knots - 1)
    for step in range(0, steps, LANES):
        position = load(work.shares, step) * (length / plan.knot_spacing) + most * 0.5
        position = _clamped(position, least, most)
        whole = _clamped(round_down(position), least, most - 1)
        store_whole(work.knots, step, whole)
        store(work.parts, step, position - whole)


@inlined
def _sample(zero: Any, plan: Plan, work: Work, step: Any) -> Any:
    place = work.places[step]
    lower = load_like(work.tile, place, zero)
    upper = load_like(work.tile, place + (plan.row_stride if plan.phases > 1 else 1), zero)
    return lower + (upper - lower) * work.weights[step]


@inlined
def _add(array: np.ndarray, start: Any, lanes: Any) -> None:
    store(array, start, load_like(array, start, lanes) + lanes)


@inlined
def _deposit(plan: Plan, work: Work, step: Any, values: Any, below: Any) -> None:
    """The adjoint of `_sample`. `below` is `values` of the planes one lane lower."""
    place, weight = work.places[step], work.weights[step]
    if plan.phases > 1:
        upper = values * weight
        _add(work.tile, place, values - upper)
        _add(work.tile, place + plan.row_stride, upper)
    else:
        _add(work.tile, place, values + (below - values) * weight)


@inlined
def _gather(
    zero: Any, plan: Plan, work: Work, steps: int, sums: np.ndarray, slot: int, mm: Any
) -> None:
    total = zero
    for step in range(0, steps, 2):
        total += _sample(zero, plan, work, step) + _sample(zero, plan, work, step + 1)
    _add(sums, slot, total * mm)


@inlined
def _spread(
    zero: Any, plan: Plan, work: Work, steps: int, sums: np.ndarray, slot: int, mm: Any
) -> None:
    values, below = load_like(sums, slot, zero) * mm, load_like(sums, slot - 1, zero) * mm
    for step in range(0, steps, 2):
        _deposit(plan, work, step, values, below)
        _deposit(plan, work, step + 1, values, below)


@inlined
def _gather_timed(
    zero: Any, plan: Plan, work: Work, steps: int, sums: np.ndarray, slot: int, mm: Any
) -> None:
    step = np.uint64(0)
    while step < steps:
        knot, total, later = work.knots[step], zero, zero
        while step < steps and work.knots[step] == knot:
            sample = _sample(zero, plan, work, step)
            total += sample
            later += sample * work.parts[step]
            step += np.uint64(1)
        at = knot * plan.slot_count + slot
        _add(sums, at, (total - later) * mm)
        _add(sums, at + plan.slot_count, later * mm)


@inlined
def _spread_timed(
    zero: Any, plan: Plan, work: Work, steps: int, sums: np.ndarray, slot: int, mm: Any
) -> None:
    step = np.uint64(0)
    while step < steps:
        knot = work.knots[step]
        at = knot * plan.slot_count + slot
        values, below = load_like(sums, at, zero) * mm, load_like(sums, at - 1, zero) * mm
        change = load_like(sums, at + plan.slot_count, zero) * mm - values
        change_below = load_like(sums, at + plan.slot_count - 1, zero) * mm - below
        while step < steps and work.knots[step] == knot:
            part = work.parts[step]
            _deposit(plan, work, step, values + change * part, below + change_below * part)
            step += np.uint64(1)
