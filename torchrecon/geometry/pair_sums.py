"""Sums over the pairs of crystals that each bin of a sinogram holds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrecon.kernels.devices import indices_on

_PAIRS_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class PairSums:
    """The pairs of a layout. Each sum is `(..., planes, views, bins)`, of views given on the CPU.

    Attributes:
        rings, plane: `(ring pairs, 2)`, and the plane of each.
        ends: `(unmashed views, bins, 2)`: the two positions in a ring that each bin joins.
        detectors: The number of positions in a ring.
    """

    rings: Tensor
    plane: Tensor
    ends: Tensor
    planes: int
    detectors: int
    mashing: int

    def of_blocks(self, function: Callable[[Tensor, Tensor], Tensor], views: Tensor) -> Tensor:
        """Sum `function(ring pairs (n, 2), positions (2, views, bins))`."""
        step, total = max(_PAIRS_AT_ONCE // (len(views) * self.ends.shape[1]), 1), None
        for part in range(self.mashing):
            unmashed = indices_on(self.ends.device, views) * self.mashing + part
            all_exist = (views * self.mashing + part < len(self.ends)).all()
            exists = unmashed < len(self.ends)
            ends = self.ends[unmashed * exists].movedim(-1, 0)
            for rings, plane in zip(self.rings.split(step), self.plane.split(step), strict=True):
                values = function(rings, ends)
                if not all_exist:
                    values = values * exists[:, None].to(values.device)
                if total is None:
                    total = values.new_zeros(*values.shape[:-3], self.planes, *ends.shape[1:])
                total.index_add_(-3, plane.to(values.device), values)
        assert total is not None
        return total

    def of_products(self, values: Tensor, views: Tensor) -> Tensor:
        """Sum the product of the two crystals' `values`, which are `(..., crystals)`."""
        table = values.unflatten(-1, (-1, self.detectors))
        gathered: dict[str, Any] = {}

        def products(rings: Tensor, ends: Tensor) -> Tensor:
            if gathered.get("ends") is not ends:
                gathered.update(ends=ends, rows=[table[..., end] for end in ends.to(table.device)])
            first, second = map(
                torch.index_select, gathered["rows"], (-3, -3), rings.T.to(table.device)
            )
            return first * second

        return self.of_blocks(products, views)
