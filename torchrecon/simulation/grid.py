"""The voxel grid that a phantom is drawn on."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from torchrecon.errors import InputError
from torchrecon.geometry.grid import centred_positions, check_shape, per_axis
from torchrecon.physics.study import Study


@dataclass(frozen=True)
class Grid:
    """Voxels centred on the scanner's axis: `shape` is `([slices,] rows, cols)`, `spacing` mm."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", check_shape("shape", self.shape))
        if len(self.shape) not in (2, 3):
            raise InputError(f"A grid's shape is ([slices,] rows, cols), not {self.shape}.")
        object.__setattr__(self, "spacing", per_axis("spacing", self.spacing, len(self.shape)))

    @classmethod
    def of(cls, study: Study) -> Grid:
        """Return the grid that a study is reconstructed on."""
        return cls(study.grid_shape, study.voxel_size)

    def coordinates(self) -> tuple[Tensor, ...]:
        """Return `z, y, x` of the voxel centres in mm, each of `shape`. A plane lies at z = 0."""
        axes = [
            centred_positions(size, step).float()
            for size, step in zip(self.shape, self.spacing, strict=True)
        ]
        mesh = torch.meshgrid(*axes, indexing="ij")
        return mesh if len(mesh) == 3 else (torch.zeros(self.shape), *mesh)

    def finer(self, factor: int) -> Grid:
        """Return the grid that splits each voxel `factor` times along rows and columns."""
        (*slices, rows, cols), (*thickness, height, width) = self.shape, self.spacing
        return Grid(
            (*slices, rows * factor, cols * factor), (*thickness, height / factor, width / factor)
        )

    def average(self, fine: Tensor) -> Tensor:
        """Return the mean in each voxel of an image on a `finer` grid; leading axes are kept."""
        planes = fine.reshape(-1, *fine.shape[-2:])
        means = functional.avg_pool2d(planes, fine.shape[-1] // self.shape[-1])
        return means.view(*fine.shape[:-2], *self.shape[-2:])
