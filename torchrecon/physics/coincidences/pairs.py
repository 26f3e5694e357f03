"""Pairs of crystals, listed one by one or as a block of a sinogram."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.physics.coincidences.detectors import Detectors, RingDetectors

# Temporary results of this many events stay in the processor's cache, and need no fresh memory.
EVENTS_AT_ONCE = 2**17


@dataclass(frozen=True)
class Pairs:
    """Pairs of crystal numbers, `(n, 2)`. Each method gives one value, or two, for each pair."""

    detectors: Detectors
    numbers: Tensor

    def take(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return `(..., numbers)` at the first crystal of each pair, and at the second."""
        first, second = (values.index_select(-1, each) for each in self.numbers.unbind(1))
        return first, second

    def in_ring(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """As `take`, for values that are the same in every ring. They broadcast to the pairs."""
        return self.take(values)

    def of_ring(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """As `take`, for values that are the same all round a ring. They broadcast to the pairs."""
        return self.take(values)

    def product(self, values: Tensor) -> Tensor:
        """Return the product of the two crystals' values."""
        return torch.mul(*self.take(values))

    def in_field(self) -> Tensor:
        """Tell which pairs pass within the field of view."""
        first, second = self.in_ring(self.detectors.positions.T[:2])
        return self.detectors.in_field(first.movedim(0, -1), second.movedim(0, -1))

    def coupling(self, dtype: torch.dtype) -> Tensor:
        """Return `cos_1 cos_2 / L^2` in 1/mm^2, for crystals facing the axis; 0 off the field."""
        x, y, z = self.detectors.positions.unbind(1)
        (x1, x2), (y1, y2), (z1, z2) = self.in_ring(x), self.in_ring(y), self.of_ring(z)
        inner = x1 * x2 + y1 * y2
        r1, r2 = torch.hypot(x1, y1), torch.hypot(x2, y2)
        facing = (r1 - inner / r1).clamp_min(0) * (r2 - inner / r2).clamp_min(0) * self.in_field()
        across = ((x2 - x1).square() + (y2 - y1).square()).clamp_min(1e-3)
        squared_length = across.to(dtype) + (z2 - z1).square().to(dtype)
        return torch.div(facing.to(dtype), squared_length.square_(), out=squared_length)


@dataclass(frozen=True)
class BlockPairs(Pairs):
    """Some ring pairs times some lines of a ring: values are `(ring pairs, views, bins)`.

    `numbers` holds the positions in the ring, `(2, views, bins)`, and `rings` is `(n, 2)`.
    """

    detectors: RingDetectors
    rings: Tensor

    def take(self, values: Tensor) -> tuple[Tensor, Tensor]:
        table = values.unflatten(-1, self.detectors.scanner.live.shape)
        first, second = (
            table[..., ends].index_select(-3, rings)
            for ends, rings in zip(self.numbers, self.rings.T, strict=True)
        )
        return first, second

    def in_ring(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return values[..., self.numbers[:1]], values[..., self.numbers[1:]]

    def of_ring(self, values: Tensor) -> tuple[Tensor, Tensor]:
        first, second = (self.rings * self.detectors.scanner.detectors).T[..., None, None]
        return values[..., first], values[..., second]
