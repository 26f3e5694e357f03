"""An order of lines in which each finds most of its voxels still in the processor's cache.

Lines are grouped by the vertical sheet that they lie in, with similar sheets close together, and
then by their place within it. Their order changes the speed, and the rounding of sums.
"""

import math
from typing import Any

import numpy as np
import torch
from numba.extending import register_jitable
from torch import Tensor

from torchrecon.kernels.compiler import kernel, run_in_threads
from torchrecon.kernels.lines import MM_PER_PS, Lines, most_steps


def cache_order(lines: Lines) -> Tensor:
    """Return the lines' numbers as int32, with lines that share voxels close together."""
    keys = np.empty(len(lines.pairs), np.int64)
    run_in_threads(_fill_keys, len(keys), lines.for_kernels(), most_steps(lines), keys)
    keys.sort()  # with the number in its key's lower bits, several times as fast as argsort
    return torch.from_numpy((keys & (2**30 - 1)).astype(np.int32))


@kernel
def _fill_keys(first: int, last: int, lines: Any, steps: int, keys: np.ndarray) -> None:
    points, pairs, tof, sigma, shape, voxel, corner = lines
    turn = steps / 4  # a unit of slope moves a line's ends by this many pairs of voxels
    for line in range(first, last):
        one, other = pairs[line, 0], pairs[line, 1]
        z, dz = _from_centre(points[one, 2], points[other, 2], shape[0], voxel[0], corner[0])
        y, dy = _from_centre(points[one, 1], points[other, 1], shape[1], voxel[1], corner[1])
        x, dx = _from_centre(points[one, 0], points[other, 0], shape[2], voxel[2], corner[2])
        length = math.sqrt((dz * voxel[0]) ** 2 + (dy * voxel[1]) ** 2 + (dx * voxel[2]) ** 2)
        along_y = abs(dy) > abs(dx)
        along, run, across, drift = (y, dy, x, dx) if along_y else (x, dx, y, dy)
        slope, tilt = drift / run, dz / run
        if sigma:
            shift = tof[line] * MM_PER_PS / length
            place = _interleave((along + shift * run) / 4, (z + shift * dz) / 2, 7)
        else:
            place = _interleave(tilt * turn / 2, (z - along * tilt) / 2, 7)
        sheet = _interleave(slope * turn, across - along * slope, 9)
        keys[line] = ((along_y << 18 | sheet) << 14 | place) << 30 | line


@register_jitable
def _from_centre(one: float, other: float, size: int, voxel: float, corner: float) -> Any:
    """Return a line's middle from the image's centre and its run, in voxels along one axis."""
    return (0.5 * (one + other) - corner) / voxel - (size - 1) / 2, (other - one) / voxel


@register_jitable
def _interleave(high: float, low: float, bits: int) -> int:
    """Return the place of a point on a Z-shaped curve through a square about the origin."""
    both = 0
    for value in (high, low):
        shifted = value + (1 << bits - 1)
        both = both << 32 | (int(min(shifted, (1 << bits) - 1)) if shifted > 0 else 0)
    both = (both | both << 8) & 0x00FF00FF00FF00FF
    both = (both | both << 4) & 0x0F0F0F0F0F0F0F0F
    both = (both | both << 2) & 0x3333333333333333
    both = (both | both << 1) & 0x5555555555555555
    return (both >> 31 | both) & 0xFFFFFFFF
