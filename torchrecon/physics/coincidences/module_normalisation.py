"""A normalisation by pairs of modules, as PETSIRD stores it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.physics.coincidences.detectors import Detectors
from torchrecon.physics.coincidences.pairs import Pairs
from torchrecon.physics.coincidences.terms import Normalisation
from torchrecon.physics.conversion import as_tensor, refuse_where
from torchrecon.physics.likelihood import safe_ratio

NOT_IN_COINCIDENCE, NO_TABLE = -1, -2


@dataclass(frozen=True, eq=False, repr=False)
class ModuleNormalisation(Normalisation):
    """The efficiency of the crystals in the rows `i > j` is the sum over their energy windows of

        windows[i, a] * windows[j, b] * table[first_bin[i] + a, first_bin[j] + b]

    where `table` is that of their two modules. It has a row or a column for each of their bins.

    Attributes:
        windows: `(crystals, windows)`: the efficiencies; 0 for a window that is not used.
        module, first_bin: `(crystals,)`: each crystal's module, and its first bin in that.
        bins: `(modules,)`: the bins of each module.
        start: `(modules, modules)`: where a table begins in `tables`, or `NOT_IN_COINCIDENCE`, or
            `NO_TABLE` for one of ones.
        tables: All the tables, row by row.
    """

    windows: Tensor
    module: Tensor
    first_bin: Tensor
    bins: Tensor
    start: Tensor
    tables: Tensor

    def __post_init__(self) -> None:
        for name in ("module", "first_bin", "bins", "start"):
            object.__setattr__(self, name, torch.as_tensor(getattr(self, name)).long())
        for name in ("windows", "tables"):
            title = f"The normalisation's list of {name}"
            values = as_tensor(title, getattr(self, name)).float()
            refuse_where(title, values < 0, "negative", "Copy or export the file again.")
            object.__setattr__(self, name, values)
        has_tables = bool((self.start >= 0).any())
        object.__setattr__(self, "has_geometry", has_tables)
        object.__setattr__(self, "has_scale", has_tables)
        is_mask = bool(((self.windows == 0) | (self.windows == 1)).all())
        object.__setattr__(self, "has_efficiencies", has_tables or not is_mask)

    def check(self, detectors: Detectors) -> None:
        if len(detectors.number) != len(self.module):
            raise InputError(
                f"The normalisation is of another scanner, with {len(self.module):,} crystals. "
                f"This scan has {len(detectors.number):,}. Leave it out: study.normalisation=none."
            )

    def of_crystals(self, detectors: Detectors) -> Tensor:
        return detectors.by_number(self.windows.sum(1))

    def of_pairs(self, pairs: Pairs) -> Tensor:
        one, other = pairs.take(pairs.detectors.row)
        i, j = torch.maximum(one, other), torch.minimum(one, other)
        second = self.module[j]
        start, width = self.start[self.module[i], second], self.bins[second]
        corner = start + self.first_bin[i] * width + self.first_bin[j]
        shares = safe_ratio(self.windows, self.windows.sum(1, keepdim=True)).T
        used = shares.any(1).nonzero()[:, 0].tolist()
        factor = torch.zeros(start.shape)
        for a, b in product(used, used):
            entry = self.tables[(corner + a * width + b).clamp_(0, len(self.tables) - 1)]
            factor += entry if len(used) == 1 else entry * shares[a][i] * shares[b][j]
        return torch.where(start >= 0, factor, start == NO_TABLE)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {each.name: getattr(self, each.name).numpy() for each in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> ModuleNormalisation:
        """Return the normalisation that `to_arrays` described."""
        if missing := [each.name for each in fields(cls) if each.name not in arrays]:
            raise InputError(f"The stored normalisation lacks {', '.join(missing)}.")
        return cls(*(arrays[each.name] for each in fields(cls)))

    def __repr__(self) -> str:
        return f"ModuleNormalisation({len(self.bins)} modules)"
