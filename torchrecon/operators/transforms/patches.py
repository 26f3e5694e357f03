"""Overlapping patches of a padded image."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.geometry.grid import check_shape, mirror_index
from torchrecon.operators.base import LinearOperator
from torchrecon.operators.cache import Cache


class Patches(LinearOperator):
    """Cut `(..., *shape)` into `(..., patches, *patch)`.

    Each axis is mirrored by `patch - stride` at its start, and as far as needed at its end, so
    that the edges are covered as often as the inside. An axis that one patch spans is left
    whole, and the patch shrinks to it. The adjoint adds the patches back: it is not the inverse.

    Args:
        shape: The axes to cut, any number of them.
        patch: The size of a patch along each.
        stride: The step from one patch to the next; by default half a patch.
    """

    def __init__(
        self, shape: Sequence[int], patch: Sequence[int], stride: Sequence[int] | None = None
    ) -> None:
        shape = check_shape("shape", shape)
        index = patch_index(shape, *check_patch(patch, stride, len(shape)))
        super().__init__(shape, index.shape)
        self._index = index.flatten()
        self._cache = Cache()

    def _forward(self, x: Tensor) -> Tensor:
        return x.flatten(1).index_select(1, self._index_on(x)).unflatten(1, self.output_shape)

    def _adjoint(self, y: Tensor) -> Tensor:
        total = y.new_zeros(len(y), math.prod(self.input_shape))
        return total.index_add_(1, self._index_on(y), y.flatten(1)).unflatten(1, self.input_shape)

    def norm_bound(self, like: Tensor | None = None) -> float:
        return math.sqrt(self._index.bincount().max())

    def _index_on(self, like: Tensor) -> Tensor:
        return self._cache.get(like.device, lambda: self._index.to(like.device))


def check_patch(
    patch: Sequence[int], stride: Sequence[int] | None, axes: int
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the patch and its stride, which is half a patch unless it is given."""
    patch = check_shape("patch", patch, axes)
    halves = tuple(max(size // 2, 1) for size in patch)
    stride = halves if stride is None else check_shape("stride", stride, axes)
    if any(step > size for step, size in zip(stride, patch, strict=True)):
        raise InputError(f"stride {stride} exceeds patch {patch}, and would leave voxels out.")
    return patch, stride


def patch_index(
    shape: Sequence[int], patch: Sequence[int], stride: Sequence[int], shrink: bool = True
) -> Tensor:
    """Return the flat index of every element of every patch: `(patches, *patch)`.

    A patch longer than its axis shrinks to it, or without `shrink` is filled by mirroring.
    """
    index = torch.zeros(1, dtype=torch.int64)
    for size, length, step in zip(shape, patch, stride, strict=True):
        starts = torch.arange(step - length, size, step) if length < size else torch.tensor([0])
        windows = mirror_index(
            starts[:, None] + torch.arange(min(length, size) if shrink else length), size
        )
        windows = windows.view(len(starts), *[1] * (index.ndim - 1), -1)
        index = (size * index[:, None, ..., None] + windows).flatten(0, 1)
    return index
