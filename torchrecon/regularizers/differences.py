"""The spatial gradient that total variation and the neighbour penalties share."""

from typing import Self

import torch
from torch import Tensor

from torchrecon.errors import check_flag
from torchrecon.operators.transforms.gradient import Gradient
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.regularizers.base import Regularizer


class DifferenceRegularizer(Regularizer):
    """A penalty on differences between neighbours, in each frame.

    With `across_slices` they run between slices too, divided by the slice thickness in pixels.
    """

    def __init__(self, weight: float = 1.0, *, across_slices: bool = True) -> None:
        super().__init__(weight)
        self.across_slices = check_flag("across_slices", across_slices)
        self._thickness = 1.0

    def adapted(self, model: PoissonModel) -> Self:
        return self.replace(_thickness=model.voxel_size[0] / model.voxel_size[-1])

    def _gradient(self, image: Tensor) -> Gradient:
        axes = 3 if self.across_slices and image.ndim == 4 else 2
        return Gradient(image.shape[-axes:], (self._thickness, 1.0, 1.0)[-axes:])


def shifted(image: Tensor, axis: int, by: int) -> Tensor:
    """Return the neighbour `by` (1 or -1) voxels on along an axis, and 0 where there is none."""
    inner, edge = image.shape[axis] - 1, torch.zeros_like(image.narrow(axis, 0, 1))
    parts = [image.narrow(axis, 1, inner), edge] if by > 0 else [edge, image.narrow(axis, 0, inner)]
    return torch.cat(parts, axis)
