"""The grid of a 3D image in its scanner, and the projectors that start from it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchrecon.geometry.grid import centred_positions
from torchrecon.geometry.resampling import overlaps
from torchrecon.geometry.sinogram_layout import SinogramLayout
from torchrecon.operators.projectors.lines import LineProjector
from torchrecon.operators.projectors.ring import RingProjector


@dataclass(frozen=True)
class ImageGrid:
    """The image grid: its shape and voxel size as `(z, y, x)`, and its centre as `(x, y, z)`."""

    shape: tuple[int, ...]
    voxel_size: tuple[float, ...]
    offset: tuple[float, ...] = (0.0, 0.0, 0.0)

    def centres(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the x of each column, the y of each row and the z of each slice."""
        z, y, x = map(centred_positions, self.shape, self.voxel_size)
        return x + self.offset[0], y + self.offset[1], z + self.offset[2]

    def coarsened(self, size: float) -> ImageGrid:
        """Return a grid over the same box, with voxels of about `size` mm if they were smaller."""
        lengths = [n * step for n, step in zip(self.shape, self.voxel_size, strict=True)]
        shape = tuple(map(min, (math.ceil(mm / size) for mm in lengths), self.shape))
        sizes = tuple(mm / n for mm, n in zip(lengths, shape, strict=True))
        return replace(self, shape=shape, voxel_size=sizes)

    def resampled(self, image: Tensor, onto: ImageGrid) -> Tensor:
        """Return the mean of an image over each voxel of another grid. It is 0 beyond this one."""
        axes = self.centres()[::-1], self.voxel_size, onto.centres()[::-1], onto.voxel_size
        for old, size, new, new_size in zip(*axes, strict=True):
            shares = overlaps(len(old), float(new[0] - old[0]) / size, new_size / size, len(new))
            image = torch.tensordot(image, torch.from_numpy(shares).to(image), ([0], [0]))
        return image

    def along_lines(
        self, points: Tensor, pairs: Tensor, *timing: Any, **options: Any
    ) -> LineProjector:
        """Return the projector between pairs of points, as `LineProjector.between` does."""
        grid = self.shape, self.voxel_size
        return LineProjector.between(points, pairs, *grid, *timing, offset=self.offset, **options)

    def into_bins(self, layout: SinogramLayout, **options: Any) -> RingProjector:
        """Return the projector of a sinogram. The options are those of `RingProjector`."""
        grid = self.shape, self.voxel_size
        return RingProjector(*grid, layout=layout, offset=self.offset, **options)
