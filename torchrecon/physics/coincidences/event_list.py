"""The events of one frame, in the form in which they are traced."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, Protocol

import torch
from torch import Tensor

from torchrecon.geometry.rigid import moved_points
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

Poses = tuple[Tensor, Tensor]
"""The head's poses in a frame as matrices, and which of them each event had."""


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
        moved: If the head moved, the points between which the events crossed it, and each event's
            two rows of them.
    """

    response: Response
    pairs: Tensor
    tof: Tensor | None
    tof_resolution: float | None
    offset: Tensor
    sizes: tuple[int, ...] = ()
    moved: tuple[Tensor, Tensor] | None = None
    _cache: Cache = field(init=False, default_factory=Cache)

    @classmethod
    def of(
        cls,
        rows: Tensor,
        tof: Tensor | None,
        tof_resolution: float | None,
        background: Background,
        frame: int,
        poses: Poses | None = None,
    ) -> EventList:
        """Return the list of a frame's events, whose crystals are `rows` of the scan's table."""
        response = background.response
        detectors, grid = response.detectors, response.grid
        pairs, resolution = detectors.numbered(rows), None if tof is None else tof_resolution
        subset = torch.cat([_usual_subset(response, some) for some in pairs.split(EVENTS_AT_ONCE)])
        moved = None if poses is None else _moved_back(detectors.positions, pairs, *poses)
        lines = moved or (detectors.positions, pairs)
        where = *lines, grid.shape, grid.voxel_size, tof, resolution
        order = LineProjector.best_order(*where, offset=grid.offset)
        parts = [order[subset[order] == k] for k in _STORED_ORDER]
        events = cls(response, pairs, tof, resolution, response.crystals.new_zeros(()), (), moved)
        events = replace(events._select(torch.cat(parts)), sizes=tuple(map(len, parts)))
        if background.is_zero or not len(events):
            return events
        starts = range(0, len(events), EVENTS_AT_ONCE)
        chunks = (events._select(slice(start, start + EVENTS_AT_ONCE)) for start in starts)
        offset = torch.cat([each._unattenuated_offset(background, frame) for each in chunks])
        return replace(events, offset=safe_ratio(offset, response.surviving(events._along())))

    def __len__(self) -> int:
        return len(self.pairs)

    @cached_property
    def projector(self) -> LineProjector:
        """The projector along the events. It shares their memory."""
        return self._along(self.tof, self.tof_resolution)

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
        moved = self.moved and (self.moved[0], self.moved[1][which])
        return replace(self, pairs=self.pairs[which], tof=tof, offset=offset, sizes=(), moved=moved)

    def _along(self, *timing: Any) -> LineProjector:
        lines = self.moved or (self.response.detectors.positions, self.pairs)
        return self.response.grid.along_lines(*lines, *timing, presorted=True)

    def _unattenuated_offset(self, background: Background, frame: int) -> Tensor:
        pairs = Pairs(self.response.detectors, self.pairs)
        efficiency = self.response.efficiency(pairs)
        gain = float(background.exposure[frame]) * efficiency
        return safe_ratio(background.at_events(frame, pairs, self.tof, efficiency), gain)

    def _offset_for(self, like: Tensor) -> Tensor:
        return self._cache.get((like.device, like.dtype), lambda: self.offset.to(like))


def lists_of_frames(
    frames: Frames,
    tof_resolution: float | None,
    background: Background,
    poses_in: Callable[[int], Poses | None] = lambda frame: None,
) -> list[EventList]:
    """Return each frame's list. That of a frame without exposure is empty."""
    lists = []
    for frame, (rows, tof) in enumerate(tracked(frames, "Sorting events")):
        kept = slice(None if background.exposure[frame] else 0)
        timing = None if tof is None else tof[kept], tof_resolution
        poses = poses_in(frame) if len(rows[kept]) else None
        lists.append(EventList.of(rows[kept], *timing, background, frame, poses))
    release_freed_memory()
    return lists


def _moved_back(
    positions: Tensor, pairs: Tensor, matrices: Tensor, which: Tensor
) -> tuple[Tensor, Tensor]:
    """Return where the crystals lay for the head, and the rows of each event's two."""
    back = matrices.inverse()
    if len(back) * len(positions) <= pairs.numel() or len(back) == 1:
        rows = pairs + len(positions) * which[:, None].int()
        return moved_points(back, positions).flatten(0, 1), rows
    chunks = zip(which.split(EVENTS_AT_ONCE), pairs.split(EVENTS_AT_ONCE), strict=True)
    ends = torch.cat([moved_points(back[k], positions[some]).float() for k, some in chunks])
    return ends.flatten(0, 1), torch.arange(pairs.numel(), dtype=torch.int32).view(-1, 2)


def _usual_subset(response: Response, numbers: Tensor) -> Tensor:
    """Return the subset of each event, or -1 where the scanner cannot have recorded it."""
    views = response.views_of(numbers)
    return torch.where(views >= 0, views % USUAL_SUBSETS, -1).to(torch.int8)
