"""A rigid movement of an image."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from torchrecon.errors import InputError
from torchrecon.geometry.grid import check_shape, constant_array, finite_vector, per_axis
from torchrecon.geometry.rigid import as_matrices
from torchrecon.operators.base import LinearOperator
from torchrecon.operators.cache import Cache

# The positions of this many voxels are held at once.
_VOXELS_AT_ONCE = 2**22


class RigidWarp(LinearOperator):
    """Move what `(..., [slices,] rows, cols)` shows into a pose, or blur it over several.

    Interpolation is linear, with zeros outside. The adjoint is the exact transpose, not the
    opposite movement.

    Args:
        shape: `([slices,] rows, cols)`. A single plane lies at the z of `offset`.
        voxel_size: In mm, in the same order, or one number.
        poses: Six numbers, or `(poses, 6)`, as in `geometry.Motion`.
        shares: The weight of each pose; by default they are equal and sum to 1.
        offset: The `(x, y, z)` of the image's centre in mm.
        onto: The shape of the result, about the same centre; by default `shape`.
    """

    def __init__(
        self,
        shape: Sequence[int],
        voxel_size: float | Sequence[float],
        poses: Any,
        shares: Any = None,
        *,
        offset: Sequence[float] = (0.0, 0.0, 0.0),
        onto: Sequence[int] | None = None,
    ) -> None:
        shape = check_shape("shape", shape)
        super().__init__(shape, shape if onto is None else check_shape("onto", onto, len(shape)))
        numbers = finite_vector("poses", constant_array("poses", poses).reshape(-1))
        count = len(numbers) // 6
        self.shares = [1 / (count or 1)] * count
        if shares is not None:
            self.shares = finite_vector("shares", shares).tolist()
        if len(shape) not in (2, 3) or len(numbers) != 6 * len(self.shares) or len(offset) != 3:
            raise InputError(
                "RigidWarp takes a plane or a volume, six numbers and one share for each pose, and "
                "an offset of (x, y, z)."
            )
        if min(self.shares) < 0:
            raise InputError("The shares of the poses must not be negative.")
        plane = (1,) * (3 - len(shape))
        self._source, self._target = plane + self.input_shape, plane + self.output_shape
        self._size = plane + per_axis("voxel_size", voxel_size, len(shape))
        # From a voxel of the result to where it came from, in the units of `grid_sample`.
        to_mm = self._placement([1.0] * 3, offset, [(1 - n) / 2 for n in self._target])
        from_mm = self._placement([n / 2 for n in self._source], offset, [0.0] * 3).inverse()
        self._maps = (from_mm @ as_matrices(numbers.view(-1, 6)).inverse() @ to_mm)[:, :3]
        self._cache = Cache()

    def _forward(self, x: Tensor) -> Tensor:
        volumes = x.to(_wide(x)).reshape(1, -1, *self._source)
        moved = volumes.new_zeros(1, len(x), *self._target)
        for slab, places, share in self._places(volumes):
            moved[:, :, slab].add_(grid_sample(volumes, places, align_corners=False), alpha=share)
        return moved.view(-1, *self.output_shape).to(x.dtype)

    def _adjoint(self, y: Tensor) -> Tensor:
        moved = y.to(_wide(y)).reshape(1, -1, *self._target)
        volumes = moved.new_zeros(1, len(y), *self._source)
        for slab, places, share in self._places(moved):
            spread, _ = torch.ops.aten.grid_sampler_3d_backward(
                moved[:, :, slab], volumes, places, 0, 0, False, [True, False]
            )
            volumes.add_(spread, alpha=share)
        return volumes.view(-1, *self.input_shape).to(y.dtype)

    def norm_bound(self, like: Tensor | None = None) -> float:
        total, ones = sum(self.shares), torch.ones(self.output_shape, dtype=torch.float64)
        return math.sqrt(total * float(self.adjoint(ones).max()))

    def _placement(
        self, steps: Sequence[float], centre: Sequence[float], first: Sequence[float]
    ) -> Tensor:
        """Return the matrix to mm, from `steps` of voxels that count from `first`; both z first."""
        size, step, start, middle = torch.tensor(
            [self._size[::-1], steps[::-1], first[::-1], list(centre)], dtype=torch.float64
        )
        matrix = torch.eye(4, dtype=torch.float64)
        matrix[:3, :3], matrix[:3, 3] = (size * step).diag(), middle + size * start
        return matrix

    def _places(self, like: Tensor) -> Iterator[tuple[slice, Tensor, float]]:
        """Yield slices of the result, where their voxels come from in a pose, and its share."""
        key = like.device, like.dtype
        maps = self._cache.get(key, lambda: self._maps.to(like.dtype).to(like.device))
        z, y, x = (torch.arange(n, dtype=like.dtype, device=like.device) for n in self._target)
        depth = max(_VOXELS_AT_ONCE // (len(y) * len(x)), 1)
        for matrix, share in zip(maps, self.shares, strict=True):
            along_x, along_y, along_z, corner = matrix.unbind(1)
            plane = corner + y[:, None, None] * along_y + x[:, None] * along_x
            for slab in (slice(first, first + depth) for first in range(0, len(z), depth)):
                yield slab, (plane + z[slab, None, None, None] * along_z)[None], share


def _wide(x: Tensor) -> torch.dtype:
    """Half precision cannot tell one voxel from the next."""
    return torch.promote_types(x.dtype, torch.float32)
