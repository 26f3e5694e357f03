"""Arithmetic on a large series, a few frames at a time."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchrecon.kernels.modes import is_transformed

# Temporary results of this many voxels stay in the processor's cache, and need no fresh memory.
_VOXELS_AT_ONCE = 2**21

Part = Callable[[Tensor], Tensor]
"""Returns the frames in hand of a series. A tensor without a frame axis is left as it is."""


def framewise(work: Callable[[Part], tuple[Tensor, ...]], like: Tensor) -> tuple[Tensor, ...]:
    """Return `work(part)` for all the frames of `like`. It must treat each frame on its own."""
    count = max(_VOXELS_AT_ONCE // like[0].numel(), 1)
    if count >= len(like) or torch.is_grad_enabled() or is_transformed():
        return work(lambda series: series)
    results: list[Tensor] = []
    for first in range(0, len(like), count):
        frames = slice(first, first + count)
        pieces = work(partial(_frames_of, frames, like.ndim))
        results = results or [piece.new_empty(like.shape) for piece in pieces]
        for result, piece in zip(results, pieces, strict=True):
            result[frames] = piece
    return tuple(results)


def _frames_of(frames: slice, axes: int, series: Tensor) -> Tensor:
    return series[frames] if series.ndim == axes and len(series) > 1 else series
