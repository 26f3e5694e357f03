"""A list-mode scan of which each of N ranks holds every N-th event."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchrecon.geometry.sinogram_layout import SinogramLayout
from torchrecon.physics.coincidences.background import Background
from torchrecon.physics.coincidences.event_list import EventList, Traceable, lists_of_frames
from torchrecon.physics.coincidences.histogram import Frames
from torchrecon.physics.coincidences.profile import measured_profile
from torchrecon.physics.coincidences.response import Response
from torchrecon.physics.kinds.list_mode import EventScan
from torchrecon.physics.sharing.scan import SharedScan, holding, piece
from torchrecon.ranks.messages import Spread
from torchrecon.ranks.team import Team

_LISTS = "events", "event_time", "event_tof", "delayed", "delayed_time"


@dataclass(frozen=True, eq=False)
class _Share:
    """One rank's events, with the part of them that lies in each frame."""

    lists: dict[str, Tensor]
    ranges: list[slice]

    def frames(self) -> Frames:
        events, tof = self.lists["events"], self.lists.get("event_tof")
        return [(events[part], None if tof is None else tof[part]) for part in self.ranges]

    def field(self, name: str) -> Tensor:
        return self.lists[name]

    def traceable(self, background: Background, resolution: float | None) -> list[EventList]:
        return lists_of_frames(self.frames(), resolution, background)

    def profile(self, background: Background, layout: SinogramLayout) -> Tensor:
        return measured_profile(self.frames(), background.response, layout)


class SharedEventScan(SharedScan, EventScan):
    """Its model is the usual one, on lists whose events are with the ranks."""

    def __init__(self, whole: EventScan, team: Team) -> None:
        super().__init__(whole, team)
        lists = {k: v for k, v in whole.data.fields().items() if k in _LISTS and v is not None}
        ranges, size = whole.timing.ranges(whole.data.event_time, whole.data.size), team.size

        def share(rank: int) -> _Share:
            own = {name: piece(values[rank::size]) for name, values in lists.items()}
            ends = ((len(range(rank, n, size)) for n in (r.start, r.stop)) for r in ranges)
            return _Share(own, [slice(*each) for each in ends])

        self._shares = team.handed(map(share, range(size)))
        self._backgrounds = team.handed([self.background] * size)
        self._let_go_of(lists)
        self.geometry = holding(self.geometry, {"_data": self.data})

    def gathered(self) -> dict[str, Tensor]:
        lists = {name: torch.empty_like(each, device="cpu") for name, each in self.away.items()}
        for name, whole in lists.items():
            for rank, own in enumerate(self._team.collected(_Share.field, self._shares, name)):
                whole[rank :: self._team.size] = own
        return lists

    @cached_property
    def response(self) -> Response:
        """The scan's own, with its sensitivity traced by all the ranks."""
        team, backgrounds = self._team, self._backgrounds
        parts = [slice(rank, None, team.size) for rank in range(team.size)]
        return self.background.response.traced_by(
            lambda count: team.summed(_sensitivities, backgrounds, count, own=parts)
        )

    def _traceable(self, resolution: float | None) -> list[Traceable]:
        held = self._shares, self._backgrounds, resolution
        return _SharedList.each_of(self._team, self._team.kept(_Share.traceable, *held))

    def _measured_profile(self, layout: SinogramLayout) -> Tensor:
        return self._team.summed(_Share.profile, self._shares, self._backgrounds, layout)


@dataclass(frozen=True, eq=False)
class _SharedList:
    """An `EventList` in parts. Each of its results is a sum over events, and so over the ranks."""

    team: Team
    lists: Spread[list[EventList]]
    index: int
    length: int

    @classmethod
    def each_of(cls, team: Team, lists: Spread[list[EventList]]) -> list[Traceable]:
        lengths = team.summed(_lengths, lists).tolist()
        return [cls(team, lists, index, length) for index, length in enumerate(lengths)]

    def __len__(self) -> int:
        return self.length

    def back_project_ratio(self, image: Tensor, smallest: float) -> Tensor:
        return self._summed(EventList.back_project_ratio, image, smallest)

    def log_sum(self, image: Tensor, smallest: float, unit: float, dtype: torch.dtype) -> Tensor:
        return self._summed(EventList.log_sum, image, smallest, unit, dtype)

    def projected_sum(self, image: Tensor) -> Tensor:
        return self._summed(EventList.projected_sum, image)

    def subsets(self, count: int) -> list[Traceable]:
        if count == 1:
            return [self]
        lists = self.team.kept(_of_one, self.lists, self.index, EventList.subsets, count)
        return self.each_of(self.team, lists)

    def _summed(self, term: Callable[..., Tensor], *arguments: Any) -> Tensor:
        return self.team.summed(_of_one, self.lists, self.index, term, *arguments)


def _of_one(lists: list[EventList], index: int, method: Callable[..., Any], *arguments: Any) -> Any:
    return method(lists[index], *arguments)


def _lengths(lists: list[EventList]) -> Tensor:
    return torch.tensor([len(each) for each in lists])


def _sensitivities(part: slice, background: Background, count: int) -> Tensor:
    return background.response.traced(count, part)
