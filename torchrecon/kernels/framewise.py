"""Arithmetic on a large series, a few frames at a time."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchrecon.kernels.modes import is_transformed

# Temporary results of this many voxels stay in the processor's cache, and need no fresh memory.
_VOXELS_AT_ONCE = 2**21

Part = Callable[[Tensor], Tensor]
"""Returns the voxels in hand of a series, or of any tensor that broadcasts to one."""


def framewise(
    work: Callable[[Part], tuple[Tensor, ...]], like: Tensor, box: tuple[slice, ...] = ()
) -> tuple[Tensor, ...]:
    """Return `work(part)` for all the frames of `like`. It must treat each frame on its own.

    With a `box` of the grid it must treat each voxel on its own too, and results outside the box
    may be given as 0. Without one, series and results may have more axes after the frames.
    """
    is_one_part = like.numel() <= _VOXELS_AT_ONCE or (len(like) == 1 and not box)
    if is_one_part or torch.is_grad_enabled() or is_transformed():
        return work(whole)
    count = max(_VOXELS_AT_ONCE // like[0][box].numel(), 1)
    results: list[Tensor] = []
    for first in range(0, len(like), count):
        place = slice(first, first + count), *(box or [slice(None)] * (like.ndim - 1))
        pieces = work(partial(_part_at, place))
        make = Tensor.new_zeros if box else Tensor.new_empty
        shapes = ((len(like), *(like if box else piece).shape[1:]) for piece in pieces)
        results = results or list(map(make, pieces, shapes))
        for result, piece in zip(results, pieces, strict=True):
            result[place] = piece
    return tuple(results)


def whole(series: Tensor) -> Tensor:
    """The `Part` that is all of a series."""
    return series


def _part_at(place: tuple[slice, ...], series: Tensor) -> Tensor:
    own = zip(place[max(len(place) - series.ndim, 0) :], series.shape, strict=False)
    return series[tuple(part if size > 1 else slice(None) for part, size in own)]
