"""The compiled loop over lines. `lines.py` defines what it computes.

Each line's voxels and weights are written to a small table, 16 samples at a time. The table then
serves the projection, the back-projection or both. The image may have any strides, and is fastest
where neighbours across the line lie side by side.
"""

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable

from torchrecon.kernels.compiler import kernel
from torchrecon.kernels.lane_cells import (
    CELLS,
    add_to_cells,
    load_cells,
    round_down,
    store_as_cells,
    store_offsets,
    sum_of_lanes,
)
from torchrecon.kernels.lanes import LANES, filled, if_greater, load, magnitude, maximum, scratch
from torchrecon.kernels.lines import MM_PER_PS, PEAK, REACH

# Threads take turns at runs of lines, which shares the long and the short ones evenly.
RUN = 2048

_inlined = register_jitable(inline="always")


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
    points, pairs, tof, sigma, shape, voxel, corner = lines
    room = max(shape) + LANES
    offsets, weights = np.zeros(room, np.uint32), scratch(values, 4 * room // LANES + 1)
    counting = scratch(values, 1)
    counting[:] = np.arange(LANES)
    per_mm = 1 / voxel[0], 1 / voxel[1], 1 / voxel[2]
    for start in range(thread * RUN, len(pairs), threads * RUN):
        for line in range(start, min(start + RUN, len(pairs))):
            one, other = np.uint32(pairs[line, 0]), np.uint32(pairs[line, 1])
            z = _axis(points[one, 2], points[other, 2], corner[0], per_mm[0], shape[0], strides[0])
            y = _axis(points[one, 1], points[other, 1], corner[1], per_mm[1], shape[1], strides[1])
            x = _axis(points[one, 0], points[other, 0], corner[2], per_mm[2], shape[2], strides[2])
            length = math.sqrt(
                (z[1] * voxel[0]) ** 2 + (y[1] * voxel[1]) ** 2 + (x[1] * voxel[2]) ** 2
            )
            main, outer, inner = _main_axis_first(z, y, x)
            shift = tof[line] * MM_PER_PS if sigma else 0.0
            steps = _tabulate(
                main, outer, inner, length, shift, sigma, series, counting, offsets, weights
            )
            if not steps:
                continue
            value = values[line]
            if len(source):
                total = _gather(source, offsets, weights, steps, outer[3], inner[3])
                if not len(target):
                    values[line] = total
                    continue
                total += value
                value = values.dtype.type(1 / (smallest if total < smallest else total))
            _scatter(target, offsets, weights, steps, outer[3], inner[3], value)


@_inlined
def _axis(one: float, other: float, corner: float, per_mm: float, size: int, stride: int) -> Any:
    """Return a line's centre and its run along an axis in voxels, and the axis' size and stride."""
    first, second = np.float64(one), np.float64(other)
    return (0.5 * (first + second) - corner) * per_mm, (second - first) * per_mm, size, stride


@_inlined
def _main_axis_first(z: Any, y: Any, x: Any) -> Any:
    """Return the main axis, then the other two with the shorter stride last."""
    if abs(z[1]) > max(abs(y[1]), abs(x[1])):
        main, outer, inner = z, y, x
    elif abs(y[1]) > abs(x[1]):
        main, outer, inner = y, x, z
    else:
        main, outer, inner = x, y, z
    return (main, outer, inner) if outer[3] > inner[3] else (main, inner, outer)


@_inlined
def _within_image(low: float, high: float, centre: float, run: float, axis: Any) -> Any:
    """Narrow a range of planes to those where the line is within a voxel of the image on `axis`."""
    if axis[1] == 0:
        return low, (high if -1 < axis[0] < axis[2] else -1.0)
    planes = run / axis[1]
    one, other = centre + (-1 - axis[0]) * planes, centre + (axis[2] - axis[0]) * planes
    return max(low, min(one, other)), min(high, max(one, other))


@_inlined
def _tabulate(
    main: Any,
    outer: Any,
    inner: Any,
    length: float,
    shift: float,
    sigma: float,
    series: Any,
    counting: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
) -> int:
    """Write each sample's cell and four weights, and return the number of samples."""
    centre, run, size, _ = main
    if run == 0:
        return 0
    per_plane, half = 1 / run, 0.5 * abs(run)
    step = length * abs(per_plane)
    low, high = max(0.0, centre - half - 0.5), min(size - 1.0, centre + half + 0.5)
    peak, scale, sigmas = 0.0, step, 0.0
    if sigma:
        planes_per_mm = run / length
        peak, reach = centre + shift * planes_per_mm, REACH * sigma * abs(planes_per_mm)
        low, high = max(low, peak - reach), min(high, peak + reach)
        sigmas = step * (1 / sigma)
        scale = PEAK * sigmas
    low, high = _within_image(low, high, centre, run, outer)
    low, high = _within_image(low, high, centre, run, inner)
    low, high = np.ceil(low), np.floor(high)
    if not low <= high:
        return 0
    steps = int(high - low) + 1
    outer_slope, inner_slope = outer[1] * per_plane, inner[1] * per_plane
    outer_start = outer[0] + (low - centre) * outer_slope
    inner_start = inner[0] + (low - centre) * inner_slope
    begins, ends = max(centre - half - low, -0.5), min(centre + half - low, steps - 0.5)
    for first in range(0, steps, LANES):
        count = load(counting, 0) + first
        weight = maximum(_minimum(count + 0.5, ends) - maximum(count - 0.5, begins), 0) * scale
        count = _minimum(count, steps - 1)
        if sigma:
            weight *= _gaussian((count - (peak - low)) * sigmas, series, counting)
        row, near, far = _neighbours(count * outer_slope + outer_start, outer[2])
        column, left, right = _neighbours(count * inner_slope + inner_start, inner[2])
        near, far = near * weight, far * weight
        store_offsets(offsets, first, (count + low, row, column), (main[3], outer[3], inner[3]))
        store_as_cells(weights, 4 * first, (near * left, near * right, far * left, far * right))
    return steps


@_inlined
def _minimum(left: Any, right: Any) -> Any:
    return if_greater(left, right, right, left)


@_inlined
def _gaussian(sigmas: Any, series: Any, like: np.ndarray) -> Any:
    square, root = sigmas * sigmas, filled(like, series[0])
    for coefficient in series[1:]:
        root = root * square + coefficient
    root *= root
    return root * root


@_inlined
def _neighbours(position: Any, size: int) -> Any:
    """Return the first of two neighbouring voxels inside the image, and the share of each."""
    first = maximum(_minimum(round_down(position), size - 2), 0)
    beyond = position - first
    return first, maximum(1 - magnitude(beyond), 0), maximum(1 - magnitude(beyond - 1), 0)


@_inlined
def _gather(
    image: np.ndarray, offsets: np.ndarray, weights: np.ndarray, steps: int, outer: int, inner: int
) -> Any:
    if inner == 1:
        totals = filled(image, 0)
        for step in range(0, steps, CELLS):
            totals += load_cells(image, offsets, step, outer) * load(weights, 4 * step)
        return sum_of_lanes(totals)
    total = image.dtype.type(0)
    for step in range(steps):
        at, w = offsets[step], 4 * step
        near = image[at] * weights[w] + image[at + inner] * weights[w + 1]
        total += (
            near + image[at + outer] * weights[w + 2] + image[at + outer + inner] * weights[w + 3]
        )
    return total


@_inlined
def _scatter(
    image: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    steps: int,
    outer: int,
    inner: int,
    value: float,
) -> None:
    if inner == 1:
        for step in range(0, steps, CELLS):
            add_to_cells(image, offsets, step, outer, load(weights, 4 * step) * value)
        return
    for step in range(steps):
        for k, shift in enumerate((0, inner, outer, outer + inner)):
            image[offsets[step] + shift] += weights[4 * step + k] * value
