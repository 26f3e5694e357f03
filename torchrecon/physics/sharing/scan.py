"""What shared list-mode scans and shared 3D sinograms have in common."""

from abc import abstractmethod
from collections.abc import Mapping
from copy import copy
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.physics.kinds.scanner import ScannerScan
from torchrecon.physics.parts.base import Part
from torchrecon.physics.parts.corrections import Status
from torchrecon.ranks.team import Team

P = TypeVar("P", bound=Part)

NEEDS_ALL_BINS = (
    "needs all the bins in one process, and in 3D PET each process has only its share. Use "
    "processes=1, or a Poisson method such as osem, rdp or poisson_tv."
)


class SharedScan(ScannerScan):
    """A 3D scan on rank 0, without the fields that the ranks hold between them.

    Attributes:
        away: Those fields, as tensors that have a shape but no values.
    """

    away: dict[str, Any]

    def __init__(self, whole: Any, team: Team) -> None:
        # These come from all the data, so they are worked out while those are here.
        known = {"background": whole.background, "exposure": whole.exposure}
        vars(self).update(vars(whole) | known)
        self._team, self._applied = team, whole.applied()

    @abstractmethod
    def gathered(self) -> dict[str, Tensor]:
        """Return the fields that are `away`, whole and on the CPU."""

    def applied(self) -> dict[str, Status]:
        return dict(self._applied)

    def sinogram(self) -> NoReturn:
        raise InputError(f"This method, or its start image, {NEEDS_ALL_BINS}")

    def binned_model(self) -> NoReturn:
        self.sinogram()

    def _let_go_of(self, fields: Mapping[str, Tensor]) -> None:
        self.away = {name: torch.empty_like(each, device="meta") for name, each in fields.items()}
        self.data = holding(self.data, self.away)
        self.corrections = holding(self.corrections, self.away)


def holding(part: P, values: Mapping[str, Any]) -> P:
    """Return an unchecked copy of a part, with those of the values that it has a place for."""
    part = copy(part)
    vars(part).update({name: values[name] for name in values.keys() & vars(part).keys()})
    return part


def piece(values: Tensor) -> Tensor:
    """Return a copy, since a slice would keep the whole in memory."""
    return values.clone(memory_format=torch.contiguous_format)


def blocks_of(count: int, ranks: int) -> list[slice]:
    """Return a run of views for each rank. Each then has its part of any interleaved subset."""
    ends = [-(-count * rank // ranks) for rank in range(ranks + 1)]
    return list(map(slice, ends, ends[1:]))
