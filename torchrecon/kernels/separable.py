"""A separable filter of volumes with mirrored edges, a slice at a time so that it stays cached."""

import numpy as np
import torch
from numba.extending import register_jitable
from torch import Tensor

from torchrecon.kernels.compiler import as_array, kernel, new_array, run_in_threads
from torchrecon.kernels.torch_op import torch_op


def filter_volumes(x: Tensor, along_z: Tensor, along_y: Tensor, along_x: Tensor) -> Tensor:
    """Filter `(..., slices, rows, cols)` with an odd number of taps an axis, outside autograd."""
    return _apply(x.reshape(-1, *x.shape[-3:]), along_z, along_y, along_x).view(x.shape)


@torch_op(fake=lambda volumes, *taps: volumes.new_empty(volumes.shape))
def _apply(volumes: Tensor, along_z: Tensor, along_y: Tensor, along_x: Tensor) -> Tensor:
    sources, taps = as_array(volumes), tuple(map(as_array, (along_z, along_y, along_x)))
    targets = new_array(sources.shape, sources)
    for source, target in zip(sources, targets, strict=True):
        run_in_threads(_filter, len(source), source, *taps, target)
    return torch.from_numpy(targets)


@kernel
def _filter(
    first: int,
    last: int,
    source: np.ndarray,
    along_z: np.ndarray,
    along_y: np.ndarray,
    along_x: np.ndarray,
    target: np.ndarray,
) -> None:
    """Add the filtered slices from `first` to before `last` to `target`."""
    slices, rows, cols = source.shape
    reach = len(along_x) // 2
    flat, plane = source.reshape(-1), np.empty(rows * cols, source.dtype)
    out, line = target.reshape(-1), np.empty(cols + 2 * reach, source.dtype)
    for z in range(first, last):
        plane[:] = 0
        for k, tap in enumerate(along_z):
            near = _mirrored(z + k - len(along_z) // 2, slices)
            _add(plane, 0, flat, near * rows * cols, tap, rows * cols)
        for y in range(rows):
            line[:] = 0
            for k, tap in enumerate(along_y):
                _add(
                    line, reach, plane, _mirrored(y + k - len(along_y) // 2, rows) * cols, tap, cols
                )
            for k in range(reach):
                line[reach - 1 - k] = line[reach + _mirrored(-1 - k, cols)]
                line[reach + cols + k] = line[reach + _mirrored(cols + k, cols)]
            for k, tap in enumerate(along_x):
                _add(out, (z * rows + y) * cols, line, k, tap, cols)


@register_jitable(forceinline=True, _nrt=False)
def _add(
    target: np.ndarray, place: int, source: np.ndarray, start: int, tap: float, count: int
) -> None:
    # Unsigned indices cannot wrap round, which lets the loop run on vectors.
    for index in range(np.uint64(count)):
        target[np.uint64(place) + index] += tap * source[np.uint64(start) + index]


@register_jitable(forceinline=True)
def _mirrored(index: int, size: int) -> int:
    if 0 <= index < size:
        return index
    index %= 2 * size
    return min(index, 2 * size - 1 - index)
