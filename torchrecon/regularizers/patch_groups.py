"""Groups of matched patches as tensors, a block at a time, so that all are never held at once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchrecon.kernels.modes import build_constant, full_precision, is_tracked
from torchrecon.kernels.rows import add_rows
from torchrecon.regularizers.matching import Matches

# The values of a block. So few stay in the processor's cache from gathering to spreading.
_BLOCK = 2**19
# The blocks of a slab, whose voxels are transformed along time together.
_SLAB = 64
# A GPU takes this many blocks at once, to be kept busy.
_BLOCKS_OF_A_GPU = 8


@dataclass(frozen=True, eq=False)
class PatchGroups:
    """Cuts a series into planes, `(parts, voxels of a patch, neighbours, groups, frequencies)`.

    Each method takes `in_time`, `(parts, frequencies, frames)`, the transform along time.

    Attributes:
        corners, offsets: As in `Matches`. The groups of a slab are near each other in memory.
        cover: For each voxel, the number of patches that hold it.
        keep_mean: Subtract each matrix's mean, so that a norm leaves it free.
    """

    corners: Tensor
    offsets: Tensor
    cover: Tensor
    keep_mean: bool

    @classmethod
    def of(cls, matches: Matches, like: Tensor, keep_mean: bool) -> Self:
        """Return the groups of some matches, for frames shaped like `like`."""
        leading = matches.corners.flatten().bincount(minlength=like.numel()).to(like)
        cover = torch.zeros_like(leading)
        for offset in matches.offsets.tolist():
            cover += leading.roll(offset)
        return cls(matches.corners, matches.offsets, cover.view_as(like), keep_mean)

    @full_precision
    def total(self, image: Tensor, in_time: Tensor, of: Callable[[Tensor], Tensor]) -> Tensor:
        """Return the sum of `of(planes)` over the blocks."""
        series = image.reshape(in_time.shape[-1], -1)
        terms = [
            of(self._gather(table, index))
            for _, table, blocks in self._slabs(series, in_time)
            for index in blocks
        ]
        return torch.stack(terms).sum()

    @full_precision
    def filtered(self, image: Tensor, in_time: Tensor, by: Callable[[Tensor], Tensor]) -> Tensor:
        """Return `B^T by(B image)`, where `B` gives the planes."""
        series = image.reshape(in_time.shape[-1], -1)
        result = torch.zeros_like(series)
        for voxels, table, blocks in self._slabs(series, in_time):
            sums = torch.zeros_like(table)
            for index in blocks:
                planes = self._centred(by(self._gather(table, index)))
                add_rows(sums, index.flatten(), planes.flatten(0, 3))
            for transform, part in zip(in_time, sums.chunk(len(in_time)), strict=True):
                result[:, voxels] += transform.T @ part.T
        return result.view(image.shape)

    def _slabs(
        self, series: Tensor, in_time: Tensor
    ) -> Iterator[tuple[slice, Tensor, Iterator[Tensor]]]:
        """Yield a slab's voxels, their spectra as rows, and the rows that make each block."""
        parts, frequencies, _ = in_time.shape
        size = max(_BLOCK // (parts * frequencies * len(self.offsets) * self.corners.shape[1]), 1)
        at_once = size if series.is_cpu else size * _BLOCKS_OF_A_GPU
        slabs = (each.split(size * _SLAB) for each in (self.corners, *self._extents))
        for corners, lowest, highest in zip(*slabs, strict=True):
            first, last = int(lowest.min()), int(highest.max())
            table = (series[:, first : last + 1].T @ in_time.mT).flatten(0, 1)
            starts = torch.arange(parts, device=corners.device) * (last + 1 - first) - first
            offsets = (starts[:, None] + self.offsets)[..., None, None]
            # Each gathering has a gradient as large as the table, so autograd gets only one.
            blocks = [corners] if is_tracked(table) else corners.split(at_once)
            yield slice(first, last + 1), table, (offsets + each.T.contiguous() for each in blocks)

    @cached_property
    def _extents(self) -> tuple[Tensor, Tensor]:
        """The first and the last voxel of each group, on the host."""
        corners, last = self.corners, self.offsets[-1]
        return build_constant(lambda: (corners.amin(1).cpu(), (corners.amax(1) + last).cpu()))

    def _gather(self, table: Tensor, index: Tensor) -> Tensor:
        return self._centred(table.index_select(0, index.flatten()).view(*index.shape, -1))

    def _centred(self, planes: Tensor) -> Tensor:
        return planes - planes.mean((1, 2), keepdim=True) if self.keep_mean else planes
