"""The events of one frame, in the form in which they are traced."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Protocol

import torch
from torch import Tensor

from torchrecon.kernels.heap import release_freed_memory
from torchrecon.operators.cache import Cache
from torchrecon.operators.projectors.lines import LineProjector
from torchrecon.physics.coincidences.background import Background
from torchrecon.physics.coincidences.histogram import Frames
from torchrecon.physics.coincidences.pairs import EVENTS_AT_ONCE, Pairs
from torchrecon.physics.coincidences.response import USUAL_SUBSETS, Response
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.progress import tracked

# With their bits reversed, the usual subsets that make up any larger one lie side by side.
_STORED_ORDER = sorted(range(USUAL_SUBSETS), key=lambda k: f"{k:032b}"[::-1])


class Traceable(Protocol):
    """All that a model asks of an `EventList`. The events may so be held by other processes."""

    def __len__(self) -> int: ...
    def back_project_ratio(self, image: Tensor, smallest: float) -> Tensor: ...
    def log_sum(
        self, image: Tensor, smallest: float, unit: float, dtype: torch.dtype
    ) -> Tensor: ...
    def projected_sum(self, image: Tensor) -> Tensor: ...
    def subsets(self, count: int) -> Sequence[Traceable]: ...


@dataclass(frozen=True, eq=False)
class EventList:
    """Recorded events, sorted by their usual subset and then so that neighbours are near.

    Attributes:
        pairs: `(events, 2)` crystal numbers.
        offset: Each event's background over its gain, which adds to its projection; or one 0.
        sizes: How many events each of the usual subsets has, as they are stored.
    """

    response: Response
    pairs: Tensor
    tof: Tensor | None
    tof_resolution: float | None
    offset: Tensor
    sizes: tuple[int, ...] = ()
    _cache: Cache = field(init=False, default_factory=Cache)

    @classmethod
    def of(
        cls,
        rows: Tensor,
        tof: Tensor | None,
        tof_resolution: float | None,
        background: Background,
        frame: int,
    ) -> EventList:
        """Return the list of a frame's events, whose crystals are `rows` of the scan's table."""
        response = background.response
        detectors, grid = response.detectors, response.grid
        pairs, resolution = detectors.numbered(rows), None if tof is None else tof_resolution
        subset = torch.cat([_usual_subset(response, some) for some in pairs.split(EVENTS_AT_ONCE)])
        where = detectors.positions, pairs, grid.shape, grid.voxel_size, tof, resolution
        order = LineProjector.best_order(*where, offset=grid.offset)
        parts = [order[subset[order] == k] for k in _STORED_ORDER]
        events = cls(response, pairs, tof, resolution, response.crystals.new_zeros(()))
        events = replace(events._select(torch.cat(parts)), sizes=tuple(map(len, parts)))
        if background.is_zero or not len(events):
            return events
        starts = range(0, len(events), EVENTS_AT_ONCE)
        chunks = (events._select(slice(start, start + EVENTS_AT_ONCE)) for start in starts)
        return replace(
            events, offset=torch.cat([each._offset(background, frame) for each in chunks])
        )

    def __len__(self) -> int:
        return len(self.pairs)

    @cached_property
    def projector(self) -> LineProjector:
        """The projector along the events. It shares their memory."""
        timing = self.tof, self.tof_resolution
        detectors = self.response.detectors
        return self.response.grid.along_lines(detectors, self.pairs, *timing, presorted=True)

    def means(self, image: Tensor) -> Tensor:
        """Return each event's expected counts over its gain."""
        return self.projector(image) + self._offset_for(image)

    def log_sum(self, image: Tensor, smallest: float, unit: float, dtype: torch.dtype) -> Tensor:
        """Return the sum of `log(means / unit)`, with no mean below `smallest`."""
        return (self.means(image).clamp_min(smallest) / unit).log().sum(dtype=dtype)

    def projected_sum(self, image: Tensor) -> Tensor:
        """Return the sum of the projections along the events."""
        return self.projector(image).sum()

    def back_project_ratio(self, image: Tensor, smallest: float) -> Tensor:
        """Return the back-projection of 1 over `means`."""
        return self.projector.back_project_ratio(image, self._offset_for(image), smallest)

    def subsets(self, count: int) -> list[EventList]:
        """Return the events of `count` interleaved groups of views.

        They share this list's memory if `count` divides the usual number.
        """
        if count == 1:
            return [self]
        if self.sizes and USUAL_SUBSETS % count == 0:
            edges, merged = [0, *accumulate(self.sizes)], USUAL_SUBSETS // count
            places = map(_STORED_ORDER.index, range(count))
            return [self._select(slice(edges[at], edges[at + merged])) for at in places]
        subset = self.response.detectors.views_of(self.pairs) % count
        return [self._select(subset == k) for k in range(count)]

    def _select(self, which: Tensor | slice) -> EventList:
        tof = None if self.tof is None else self.tof[which]
        offset = self.offset[which] if self.offset.ndim else self.offset
        return replace(self, pairs=self.pairs[which], tof=tof, offset=offset, sizes=())

    def _offset(self, background: Background, frame: int) -> Tensor:
        response, pairs = self.response, Pairs(self.response.detectors, self.pairs)
        efficiency = response.efficiency(pairs)
        lines = response.grid.along_lines(response.detectors, self.pairs, presorted=True)
        gain = float(background.exposure[frame]) * efficiency * response.surviving(lines)
        return safe_ratio(background.at_events(frame, pairs, self.tof, efficiency), gain)

    def _offset_for(self, like: Tensor) -> Tensor:
        return self._cache.get((like.device, like.dtype), lambda: self.offset.to(like))


def lists_of_frames(
    frames: Frames, tof_resolution: float | None, background: Background
) -> list[EventList]:
    """Return each frame's list. That of a frame without exposure is empty."""
    lists = []
    for frame, (rows, tof) in enumerate(tracked(frames, "Sorting events")):
        kept = slice(None if background.exposure[frame] else 0)
        timing = None if tof is None else tof[kept], tof_resolution
        lists.append(EventList.of(rows[kept], *timing, background, frame))
    release_freed_memory()
    return lists


def _usual_subset(response: Response, numbers: Tensor) -> Tensor:
    """Return the subset of each event, or -1 where the scanner cannot have recorded it."""
    views = response.views_of(numbers)
    return torch.where(views >= 0, views % USUAL_SUBSETS, -1).to(torch.int8)
