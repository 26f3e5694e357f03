"""`kernels.lines` in Triton: a thread walks a line, forwards, backwards or both."""

import math

import triton
import triton.language as tl
from torch import Tensor

from torchrecon.kernels.gpu.triton_common import add, clamp, launch, tap
from torchrecon.kernels.lines import MM_PER_PS, PEAK, REACH, Lines

_BLOCK = 128


def project(images: Tensor, lines: Lines) -> Tensor:
    values = images.new_empty(len(images), len(lines.pairs))
    _launch(images, values, values, 0.0, lines, PROJECT=True, BACK=False)
    return values


def back_project(values: Tensor, lines: Lines) -> Tensor:
    sums = values.new_zeros(len(values), *lines.shape)
    _launch(sums, values, sums, 0.0, lines, PROJECT=False, BACK=True)
    return sums


def back_project_ratio(images: Tensor, background: Tensor, smallest: float, lines: Lines) -> Tensor:
    sums = images.new_zeros(images.shape)
    _launch(images, background, sums, smallest, lines, PROJECT=True, BACK=True)
    return sums


def _launch(
    images: Tensor, values: Tensor, sums: Tensor, smallest: float, lines: Lines, **directions: bool
) -> None:
    count, timed = len(lines.pairs), bool(lines.sigma)
    if not count:
        return
    tables = lines.points, lines.pairs, lines.tof if timed else lines.points
    grid = *lines.shape, *map(float, (*lines.voxel, *lines.corner))
    timing = float(lines.sigma), MM_PER_PS, REACH, PEAK
    programs = len(values) * math.ceil(count / _BLOCK)
    arguments = images, values, sums, smallest, *tables, count, *grid, *timing
    launch(_trace, programs, *arguments, **directions, TIMED=timed, BLOCK=_BLOCK)


@triton.jit
def _trace(
    images,
    values,
    sums,
    smallest,
    points,
    pairs,
    tof,
    count,
    slices,
    rows,
    cols,
    voxel_z,
    voxel_y,
    voxel_x,
    corner_z,
    corner_y,
    corner_x,
    sigma,
    mm_per_ps,
    reach,
    height,
    PROJECT: tl.constexpr,
    BACK: tl.constexpr,
    TIMED: tl.constexpr,
    BLOCK: tl.constexpr,
):
    blocks, program = tl.cdiv(count, BLOCK), tl.program_id(0).to(tl.int64)
    item, line = program // blocks, program % blocks * BLOCK + tl.arange(0, BLOCK)
    exists, image = line < count, item * slices * rows * cols
    first = points + 3 * tl.load(pairs + 2 * line, exists, 0).to(tl.int64)
    second = points + 3 * tl.load(pairs + 2 * line + 1, exists, 0).to(tl.int64)
    z, run_z, dz = _axis(first + 2, second + 2, corner_z, voxel_z)
    y, run_y, dy = _axis(first + 1, second + 1, corner_y, voxel_y)
    x, run_x, dx = _axis(first, second, corner_x, voxel_x)

    # From here on, the axes are each line's main one, and u and v across it.
    along_y = tl.abs(run_y) > tl.abs(run_x)
    along_z = tl.abs(run_z) > tl.maximum(tl.abs(run_y), tl.abs(run_x))
    centre, centre_u, centre_v = _turned(along_z, along_y, z, y, x)
    run, run_u, run_v = _turned(along_z, along_y, run_z, run_y, run_x)
    size, size_u, size_v = _turned(along_z, along_y, slices, rows, cols)
    stride, stride_u, stride_v = _turned(along_z, along_y, rows * cols, cols, 1)

    has_length = run != 0
    per_plane, half = 1 / tl.where(has_length, run, 1), tl.abs(run) / 2
    length = tl.where(has_length, tl.sqrt(dz * dz + dy * dy + dx * dx), 1)
    spacing = length * tl.abs(per_plane)
    low, high = centre - half - 0.5, centre + half + 0.5
    if TIMED:
        peak = centre + tl.load(tof + line, exists, 0).to(run.dtype) * mm_per_ps * run / length
        low = tl.maximum(low, peak - reach * sigma / spacing)
        high = tl.minimum(high, peak + reach * sigma / spacing)
    low = tl.ceil(clamp(low, 0, size))
    steps = tl.where(has_length, tl.floor(clamp(high, -1, size - 1)) - low + 1, 0).to(tl.int32)
    most_steps = tl.max(steps)

    value = tl.zeros_like(run)
    for back in tl.static_range(0 if PROJECT else 1, 2 if BACK else 1):
        if back:
            given = tl.load(values + item * count + line, exists, 1)
            value = 1 / tl.maximum(value + given, smallest) if PROJECT else given
        step = 0
        while step < most_steps:
            plane = low + step
            ahead = plane - centre
            covered = tl.minimum(half - ahead, 0.5) + tl.minimum(half + ahead, 0.5)
            weight = tl.where(step < steps, spacing * covered, 0)
            if TIMED:
                sigmas = (plane - peak) * spacing / sigma
                weight *= height / sigma * tl.exp(-0.5 * sigmas * sigmas)
            for side in tl.static_range(4):
                u, share_u = tap(centre_u + ahead * (run_u * per_plane), size_u, side // 2)
                v, share_v = tap(centre_v + ahead * (run_v * per_plane), size_v, side % 2)
                voxel = image + (plane.to(tl.int32) * stride + u * stride_u + v * stride_v)
                share = weight * share_u * share_v
                if back:
                    add(sums + voxel, share * value, share > 0)
                else:
                    value += share * tl.load(images + voxel, share > 0, 0)
            step += 1
    if not BACK:
        tl.store(values + item * count + line, value, exists)


@triton.jit
def _axis(first, second, corner, voxel):
    """Return a line's middle and run in voxels, and its run in mm."""
    one, other = tl.load(first), tl.load(second)
    return (0.5 * (one + other) - corner) / voxel, (other - one) / voxel, other - one


@triton.jit
def _turned(along_z, along_y, z, y, x):
    """Put each line's main axis first."""
    main = tl.where(along_z, z, tl.where(along_y, y, x))
    u = tl.where(along_z, y, tl.where(along_y, x, z))
    return main, u, tl.where(along_z, x, tl.where(along_y, z, y))
