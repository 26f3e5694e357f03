"""The compiled loop over lines. `lines.py` defines what it computes.

Each line's voxels and weights are written to a small table, 16 samples at a time. The table then
serves the projection, the back-projection or both. The image is padded and has its slices last,
so a sample's four voxels are two pairs that lie side by side, unless the line is steep.
"""

from functools import cache
from typing import Any

import numpy as np

from torchrecon.kernels import line_plans as rows
from torchrecon.kernels.compiler import kernel
from torchrecon.kernels.lane_cells import (
    ITEMS,
    PAIRS,
    add_pairs,
    load_pairs,
    prefetch,
    round_down,
    store_offsets,
    store_paired,
    sum_of_lanes,
)
from torchrecon.kernels.lanes import LANES, filled, load, maximum, minimum, scratch
from torchrecon.kernels.line_plans import inlined, plan_lines
from torchrecon.kernels.lines import REACH

# Threads take turns at runs of lines, which shares the long and the short ones evenly.
RUN = 64 * LANES


@cache
def gaussian_series(dtype: np.dtype) -> tuple[Any, ...]:
    """Return the polynomial in `s^2`, highest power first, whose 4th power is `exp(-s^2 / 2)`."""
    degree = 6 if dtype == np.float32 else 12
    fit = np.polynomial.Chebyshev.interpolate(lambda q: np.exp(-q / 8), degree, (0, REACH**2))
    return tuple(fit.convert(kind=np.polynomial.Polynomial).coef[::-1].astype(dtype))


@kernel
def trace_lines(
    thread: int,
    threads: int,
    lines: tuple[Any, ...],
    strides: tuple[int, int, int],
    series: tuple[Any, ...],
    source: np.ndarray,
    values: np.ndarray,
    target: np.ndarray,
    smallest: float,
) -> None:
    """Project `source` into `values`, or back-project `values` into `target`, whichever is there.

    With both images, back-project `1 / max(projection + values, smallest)`.
    """
    _, _, _, sigma, shape, _, _ = lines
    vectors = max(shape) // LANES + 1
    offsets = np.zeros(vectors * LANES, np.uint32)
    table = offsets, scratch(values, 2 * vectors), scratch(values, 2 * vectors)
    plan, items = scratch(np.empty(0), rows.ROWS), scratch(values, 1)
    for k in range(LANES):
        items[k] = ITEMS[k]
    image = source if len(source) else target
    for run in range(thread * RUN, len(values), threads * RUN):
        for line in range(run, min(run + RUN, len(values))):
            lane = np.uint64(line) % np.uint64(LANES)
            if lane == 0:
                plan_lines(line, lines, strides, plan)
            steps = int(_entry(plan, rows.STEPS, lane))
            if steps == 0:
                continue
            outer, inner = _tabulate(plan, lane, steps, sigma > 0, series, items, table, image)
            value = values[line]
            # The calls with None are compiled apart, for pairs that lie side by side.
            if len(source):
                if inner == 1:
                    total = _gather(source, table, steps, outer, None)
                else:
                    total = _gather(source, table, steps, outer, inner)
                if not len(target):
                    values[line] = total
                    continue
                total += value
                value = values.dtype.type(1 / (smallest if total < smallest else total))
            if inner == 1:
                _scatter(target, table, steps, outer, None, value)
            else:
                _scatter(target, table, steps, outer, inner, value)


@inlined
def _entry(plan: np.ndarray, name: int, lane: np.uint64) -> float:
    return plan[np.uint64(name * LANES) + lane]


@inlined
def _tabulate(
    plan: np.ndarray,
    lane: np.uint64,
    steps: int,
    timed: bool,
    series: Any,
    items: np.ndarray,
    table: Any,
    image: np.ndarray,
) -> tuple[int, int]:
    """Write each sample's first voxel and four weights. Return the strides across the line."""
    offsets, near_weights, far_weights = table
    outer_stride = int(_entry(plan, rows.STRIDES + 1, lane))
    inner_stride = int(_entry(plan, rows.STRIDES + 2, lane))
    strides = int(_entry(plan, rows.STRIDES, lane)), outer_stride, inner_stride
    plane, scale = _entry(plan, rows.PLANE, lane), _entry(plan, rows.SCALE, lane)
    outer, outer_slope = _entry(plan, rows.OUTER, lane), _entry(plan, rows.OUTER_SLOPE, lane)
    inner, inner_slope = _entry(plan, rows.INNER, lane), _entry(plan, rows.INNER_SLOPE, lane)
    sigmas, sigmas_slope = _entry(plan, rows.SIGMAS, lane), _entry(plan, rows.SIGMAS_SLOPE, lane)
    rise, fall = _entry(plan, rows.RISE, lane), _entry(plan, rows.FALL, lane)
    whole = _entry(plan, rows.WHOLE, lane)
    count = load(items, 0)
    for first in range(0, steps, LANES):
        weight = maximum(minimum(minimum(count + rise, fall - count), whole), 0) * scale
        step = minimum(count, steps - 1)  # spare lanes repeat the last sample, with no weight
        u, v = step * outer_slope + outer, step * inner_slope + inner
        u_voxel, v_voxel = round_down(u), round_down(v)
        store_offsets(offsets, first, (step + plane, u_voxel, v_voxel), strides)
        if timed:
            weight *= _gaussian(step * sigmas_slope + sigmas, series, items)
        far, right = weight * (u - u_voxel), v - v_voxel
        near = weight - far
        store_paired(near_weights, 2 * first, near - near * right, near * right)
        store_paired(far_weights, 2 * first, far - far * right, far * right)
        count += LANES
        if first:  # the voxels of the last 16 samples arrive while the next 16 are worked out
            prefetch(image, 0, offsets, first - LANES)
            prefetch(image, outer_stride, offsets, first - LANES)
    return outer_stride, inner_stride


@inlined
def _gaussian(sigmas: Any, series: Any, like: np.ndarray) -> Any:
    square, root = sigmas * sigmas, filled(like, series[0])
    for coefficient in series[1:]:
        root = root * square + coefficient
    root *= root
    return root * root


@inlined
def _gather(image: np.ndarray, table: Any, steps: int, outer: int, inner: int | None) -> Any:
    offsets, near_weights, far_weights = table
    totals = filled(image, 0)
    for step in range(0, steps, PAIRS):
        near = load_pairs(image, 0, offsets, step, inner) * load(near_weights, 2 * step)
        far = load_pairs(image, outer, offsets, step, inner) * load(far_weights, 2 * step)
        totals += near + far
    return sum_of_lanes(totals)


@inlined
def _scatter(
    image: np.ndarray, table: Any, steps: int, outer: int, inner: int | None, value: float
) -> None:
    offsets, near_weights, far_weights = table
    for step in range(0, steps, PAIRS):
        add_pairs(image, 0, offsets, step, inner, load(near_weights, 2 * step) * value)
        add_pairs(image, outer, offsets, step, inner, load(far_weights, 2 * step) * value)
