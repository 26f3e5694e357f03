"""Siemens' component-based normalisation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.geometry.sinogram_layout import SinogramLayout
from torchrecon.physics.coincidences.detectors import Detectors, RingDetectors
from torchrecon.physics.coincidences.pairs import Pairs
from torchrecon.physics.coincidences.terms import Normalisation
from torchrecon.physics.conversion import as_tensor, refuse_where
from torchrecon.physics.likelihood import safe_ratio

# In mm. Tables of one scanner's crystals differ by their depth of interaction.
_SAME_PLACE = 12.0


@dataclass(frozen=True, eq=False, repr=False)
class SiemensNormalisation(Normalisation):
    """The efficiency of the crystals at position `d1` of ring `r1` and `d2` of ring `r2` is

        crystals[r1, d1] * crystals[r2, d2] * geometric[r1 + r2, bin]
            * interference[bin, view mod block] / axial[plane]

    Attributes:
        layout: Gives a pair's bin, unmashed view and plane. A pair outside it has no efficiency.
        geometric: `(2 rings - 1, bins)`.
        interference: `(bins, positions in a block)`.
        crystals: `(rings, detectors)`.
        axial: `(planes,)`, without the number of ring pairs in each.
    """

    components: ClassVar[tuple[str, ...]] = ("geometric", "interference", "crystals", "axial")

    layout: SinogramLayout
    geometric: Tensor
    interference: Tensor
    crystals: Tensor
    axial: Tensor

    def __post_init__(self) -> None:
        for name in self.components:
            title = f"The normalisation's {name} component"
            values = as_tensor(title, getattr(self, name)).float()
            refuse_where(title, values < 0, "negative", "Copy or export the file again.")
            object.__setattr__(self, name, values)
        scanner, bins = self.layout.scanner, self.layout.bins
        wanted = (
            (2 * scanner.rings - 1, bins),
            (bins, self.interference.shape[-1]),
            (scanner.rings, scanner.detectors),
            (self.layout.planes,),
        )
        for name, shape in zip(self.components, wanted, strict=True):
            if getattr(self, name).shape != shape:
                raise InputError(
                    f"The normalisation's {name} component is {tuple(getattr(self, name).shape)}, "
                    f"but the scanner {scanner.name} needs {shape}."
                )

    def check(self, detectors: Detectors) -> None:
        own = self.layout.scanner
        if isinstance(detectors, RingDetectors) and detectors.scanner.live.shape == own.live.shape:
            other = detectors.scanner
            in_place = (other.positions - own.positions).norm(dim=1).max() < _SAME_PLACE
            if other.name == own.name or (in_place and other.live.equal(own.live)):
                return
        rings = int(detectors.ring.max()) + 1
        raise InputError(
            f"The normalisation is of another scanner: the {own.name}, with "
            f"{int(own.live.sum()):,} crystals in {own.rings} rings. This scan has "
            f"{int(detectors.live.sum()):,} in {rings} rings. Give its own scanner's file, or "
            "leave normalisation out."
        )

    def of_crystals(self, detectors: Detectors) -> Tensor:
        return (self.crystals * self.layout.scanner.live).flatten()

    def of_pairs(self, pairs: Pairs) -> Tensor:
        rings, count = self.crystals.shape
        (column, interference), detectors = self._of_lines, pairs.detectors
        d1, d2 = pairs.in_ring(torch.arange(count).repeat(rings))
        r1, r2 = pairs.of_ring(detectors.ring)
        line = d1 * count + d2
        return self._of_rings[r1 * rings + r2, column[line]].mul_(interference[line])

    def to_arrays(self) -> dict[str, np.ndarray]:
        return self.layout.to_arrays() | {
            name: getattr(self, name).numpy() for name in self.components
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> SiemensNormalisation:
        """Return the normalisation that `to_arrays` described."""
        if missing := [name for name in cls.components if name not in arrays]:
            raise InputError(f"The stored normalisation lacks {', '.join(missing)}.")
        return cls(SinogramLayout.from_arrays(arrays), *(arrays[name] for name in cls.components))

    def __repr__(self) -> str:
        return f"SiemensNormalisation({self.layout.scanner.name!r})"

    @cached_property
    def _of_rings(self) -> Tensor:
        """`geometric / axial` for each two rings: the bins, then those of the other order."""
        plane, ring = self.layout.plane_of_rings, torch.arange(len(self.crystals))
        axial = (self.axial[plane] * (plane >= 0))[..., None]
        table = safe_ratio(self.geometric[ring[:, None] + ring], axial)
        return torch.cat([table, table.transpose(0, 1)], dim=-1).flatten(0, 1)

    @cached_property
    def _of_lines(self) -> tuple[Tensor, Tensor]:
        """For each two positions in a ring: their column of `_of_rings`, and their interference."""
        d1, d2 = self.layout.detector_pairs.unbind(-1)
        view, bin_ = torch.arange(len(d1))[:, None], torch.arange(self.layout.bins)
        interference = torch.zeros(2 * [self.layout.scanner.detectors])
        column = interference.long()
        column[d1, d2], column[d2, d1] = bin_, bin_ + len(bin_)
        in_block = view % self.interference.shape[1]
        interference[d1, d2] = interference[d2, d1] = self.interference[bin_, in_block]
        return column.flatten(), interference.flatten()
