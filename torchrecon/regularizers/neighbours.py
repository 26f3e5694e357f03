"""The pairs of voxels that touch, as views of an image."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from torch import Tensor

from torchrecon.operators.tunable import Scalar


@dataclass(frozen=True)
class Direction:
    """All pairs of voxels that lie one `offset` apart, along the last axes of an image.

    Attributes:
        closeness: The side of a pixel over the distance between the two.
    """

    offset: tuple[int, ...]
    closeness: float

    def ends(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Return views of the first and of the second voxel of each pair."""
        first = second = image
        for axis, step in enumerate(self.offset, -len(self.offset)):
            pairs = image.shape[axis] - abs(step)
            first = first.narrow(axis, max(-step, 0), pairs)
            second = second.narrow(axis, max(step, 0), pairs)
        return first, second

    def add_to(self, image: Tensor, to_first: Scalar, to_second: Scalar) -> None:
        """Add a value for each pair to each of its two voxels, in place."""
        self.ends(image)[0].add_(to_first)
        self.ends(image)[1].add_(to_second)

    def flattened(self, weights: Scalar, like: Tensor) -> tuple[Tensor, int]:
        """Return the weights of the pairs at their first voxels, and the step to the second.

        Both are for a flat frame, or for a flat slice if nothing differs between slices.
        """
        axes = max(len(self.offset), getattr(weights, "ndim", 0))
        frame = like.new_zeros(like.shape[-axes:])
        self.ends(frame)[0].add_(weights)
        return frame.flatten(), sum(map(operator.mul, self.offset[::-1], frame.stride()[::-1]))


def directions(shape: Sequence[int], voxel_size: Sequence[float]) -> list[Direction]:
    """Return one of each two opposite directions, between voxels that touch."""
    offsets = product(*((-1, 0, 1) if size > 1 else (0,) for size in shape))
    forwards = (offset for offset in offsets if offset > (0,) * len(shape))
    return [Direction(each, voxel_size[-1] / distance(each, voxel_size)) for each in forwards]


def distance(offset: Sequence[int], voxel_size: Sequence[float]) -> float:
    """Return the length of an offset in voxels, in the unit of `voxel_size`."""
    return math.hypot(*(step * size for step, size in zip(offset, voxel_size, strict=True)))
