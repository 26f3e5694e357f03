"""Where lines enter and leave the image, worked out for 16 lines at a time in float64.

The image is padded with `MARGIN` zeros on every side, so that no sample needs a test. Every
position is clamped to that room, whatever the line's numbers are.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from torchrecon.kernels.lane_cells import round_down
from torchrecon.kernels.lanes import (
    LANES,
    if_greater,
    load,
    magnitude,
    maximum,
    minimum,
    sqrt,
    store,
)
from torchrecon.kernels.lines import MM_PER_PS, PEAK, REACH

MARGIN = 2

# A plan has a row of 16 lines for each of these. Sample k of a line lies on plane PLANE + k of
# its main axis, and at OUTER + k * OUTER_SLOPE and INNER + k * INNER_SLOPE on the other two, which
# have the three STRIDES. It is SIGMAS + k * SIGMAS_SLOPE from the time-of-flight peak, and weighs
# SCALE * min(RISE + k, FALL - k, WHOLE), which is less where the line ends within its step.
STEPS, PLANE, OUTER, OUTER_SLOPE, INNER, INNER_SLOPE, SIGMAS, SIGMAS_SLOPE = range(8)
SCALE, RISE, FALL, WHOLE, STRIDES = range(8, 13)
ROWS = STRIDES + 3

inlined = register_jitable(forceinline=True)


@register_jitable
def plan_lines(first: int, lines: Any, strides: Any, plan: np.ndarray) -> None:
    """Fill `plan` for the 16 lines from `first` on."""
    points, pairs, tof, sigma, shape, voxel, corner = lines
    for lane in range(LANES):  # the plan's first rows hold the ends and the times for now
        line = np.uint64(min(first + lane, len(pairs) - 1))
        one, other = np.uint32(pairs[line, 0]), np.uint32(pairs[line, 1])
        for k in range(3):
            plan[k * LANES + lane] = points[one, 2 - k]
            plan[(3 + k) * LANES + lane] = points[other, 2 - k]
        plan[6 * LANES + lane] = tof[line] if sigma else 0
    z = _axis(plan, 0, corner[0], voxel[0], shape[0], strides[0])
    y = _axis(plan, 1, corner[1], voxel[1], shape[1], strides[1])
    x = _axis(plan, 2, corner[2], voxel[2], shape[2], strides[2])
    dz, dy, dx = z[1] * voxel[0], y[1] * voxel[1], x[1] * voxel[2]
    length = sqrt(dz * dz + dy * dy + dx * dx)
    runs = magnitude(z[1]), magnitude(y[1]), magnitude(x[1])
    centre, run, size, stride = _by_main_axis(runs, z, y, x)
    outer, inner = _by_main_axis(runs, y, x, y), _by_main_axis(runs, x, z, z)

    per_plane, half = 1 / run, 0.5 * magnitude(run)
    scale = length * magnitude(per_plane)
    low = maximum(centre - half - 0.5, MARGIN)
    high = minimum(centre + half + 0.5, size + (MARGIN - 1))
    peak = sigmas = centre  # unused without time of flight
    if sigma:
        planes_per_mm = run / length
        peak = centre + load(plan, 6 * LANES) * MM_PER_PS * planes_per_mm
        reach = REACH * sigma * magnitude(planes_per_mm)
        low, high = maximum(peak - reach, low), minimum(peak + reach, high)
        sigmas = scale * (1 / sigma)
        scale = sigmas * PEAK
    low, high = _near_image(low, high, centre, run, outer)
    low, high = _near_image(low, high, centre, run, inner)
    low = 0 - round_down(0 - low)
    last = round_down(high) - low
    begins, ends = maximum(centre - half - low, -0.5), minimum(centre + half - low, last + 0.5)

    store(plan, STEPS * LANES, if_greater(half, 1e-30, maximum(last + 1, 0), 0))
    store(plan, PLANE * LANES, low)
    _plan_across(plan, OUTER, outer, low - centre, last, per_plane)
    _plan_across(plan, INNER, inner, low - centre, last, per_plane)
    store(plan, SIGMAS * LANES, (low - peak) * sigmas)
    store(plan, SIGMAS_SLOPE * LANES, sigmas)
    store(plan, SCALE * LANES, scale)
    store(plan, RISE * LANES, 0.5 - begins)
    store(plan, FALL * LANES, 0.5 + ends)
    store(plan, WHOLE * LANES, minimum(ends - begins, 1))
    store(plan, STRIDES * LANES, stride)
    store(plan, (STRIDES + 1) * LANES, outer[3])
    store(plan, (STRIDES + 2) * LANES, inner[3])


@inlined
def _axis(plan: np.ndarray, k: int, corner: float, voxel: float, size: int, stride: int) -> Any:
    """Return the lines' centres and runs along an axis in voxels, and the axis' size and stride."""
    one, other, per_mm = load(plan, k * LANES), load(plan, (3 + k) * LANES), 1 / voxel
    centre = (0.5 * (one + other) - corner) * per_mm + MARGIN
    return centre, (other - one) * per_mm, size, stride


@inlined
def _by_main_axis(runs: Any, if_z: Any, if_y: Any, if_x: Any) -> Any:
    """Return for each line one of three axes, by which of its runs is the longest."""
    z, y, x = runs
    level = maximum(y, x)
    return (
        if_greater(z, level, if_z[0], if_greater(y, x, if_y[0], if_x[0])),
        if_greater(z, level, if_z[1], if_greater(y, x, if_y[1], if_x[1])),
        if_greater(z, level, if_z[2], if_greater(y, x, if_y[2], if_x[2])),
        if_greater(z, level, if_z[3], if_greater(y, x, if_y[3], if_x[3])),
    )


@inlined
def _near_image(low: Any, high: Any, centre: Any, run: Any, axis: Any) -> Any:
    """Narrow a range of planes to those where the line is within a voxel of the image on `axis`."""
    planes = run / axis[1]  # infinite for a level line, which keeps all planes or none
    one = centre + (MARGIN - 1 - axis[0]) * planes
    other = centre + (axis[2] + MARGIN - axis[0]) * planes
    return maximum(minimum(one, other), low), minimum(maximum(one, other), high)


@inlined
def _plan_across(
    plan: np.ndarray, row: int, axis: Any, first: Any, last: Any, per_plane: Any
) -> None:
    """Write the first sample's position on `axis`, and its change from one sample to the next."""
    slope, end = axis[1] * per_plane, axis[2] + MARGIN
    start = minimum(maximum(axis[0] + first * slope, MARGIN - 1), end)
    stop = minimum(maximum(start + last * slope, MARGIN - 1), end)
    store(plan, row * LANES, start)
    store(plan, (row + 1) * LANES, (stop - start) / maximum(last, 1))
