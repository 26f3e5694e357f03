"""An order of lines in which each finds most of its voxels still in the processor's cache."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.kernels.compiler import as_array, kernel, run_in_threads
from torchrecon.kernels.lines import MM_PER_PS, Lines


def cache_order(lines: Lines) -> Tensor:
    """Return the lines' numbers as int32, with lines that share voxels close together."""
    keys = np.empty(len(lines.pairs), np.uint64)
    run_in_threads(_fill_keys, len(keys), (*map(as_array, lines[:3]), *lines[3:]), keys)
    keys.sort()  # with the number in its key's lower half, several times as fast as argsort
    return torch.from_numpy(keys.astype(np.int32))


@kernel
def _fill_keys(first: int, last: int, lines: tuple[Any, ...], keys: np.ndarray) -> None:
    points, pairs, tof, sigma, _, voxel, corner = lines
    for line in range(first, last):
        one, other = points[pairs[line, 0]], points[pairs[line, 1]]
        dx, dy, dz = other[0] - one[0], other[1] - one[1], other[2] - one[2]
        t = 0.5
        if sigma:
            t += tof[line] * MM_PER_PS / math.sqrt(dx * dx + dy * dy + dz * dz + 1e-30)
        key = int(abs(dy) > abs(dx))
        for k in range(3):
            key = key * 32 + int(
                min(
                    max(
                        (one[2 - k] + t * (other[2 - k] - one[2 - k]) - corner[k]) / voxel[k] / 16,
                        0,
                    ),
                    31,
                )
            )
        keys[line] = key << 32 | line
