"""The Poisson model of list-mode events."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrecon.kernels.heap import release_freed_memory
from torchrecon.physics.coincidences.event_list import Traceable
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.poisson import subset_order, trues_among
from torchrecon.physics.models.volume import Footprint, VolumeModel

# No event's mean is taken to be below this share of the highest that its frame could give.
_SMALLEST_SHARE = 1e-22


@dataclass(frozen=True, eq=False)
class Frame:
    """The events of one frame of the image.

    Attributes:
        lists: Lists of events, each with the share of this frame's activity that it saw. There
            are several where frames were summed.
        exposure: The decays for an activity of 1, times any factor on the counts.
        background: The expected randoms and scatter, in all.
        subset: `(k, n)`: the events are those of the views `k`, `k + n` and so on.
        weight: Multiplies the frame's likelihood.
    """

    lists: tuple[tuple[Traceable, float], ...]
    exposure: float
    background: float
    subset: tuple[int, int] = (0, 1)
    weight: float = 1.0

    @property
    def counts(self) -> int:
        """The number of events."""
        return sum(len(events) for events, _ in self.lists)

    @property
    def trues(self) -> float:
        """The events above the background."""
        counts = torch.tensor(float(self.counts))
        return float(trues_among(counts - self.background, counts))


class EventModel(VolumeModel):
    """The likelihood `sum over all pairs of mean - sum over events of log(mean)`.

    The first sum is the sensitivity times the image. One sensitivity image serves all frames, so
    memory grows with the events and the image alone. The second needs the projection along each
    event, and the event's background over its gain.

    A model of some of the views or frames of another shares the images of that `whole`. Its frames
    are those `among` the whole's.
    """

    def __init__(
        self,
        frames: Sequence[Frame],
        footprint: Footprint,
        like: Tensor,
        whole: EventModel | None = None,
        among: slice = slice(None),
    ) -> None:
        super().__init__(footprint, like)
        self.frames, self._whole, self._among = tuple(frames), whole, among

    @property
    def sensitivity(self) -> Tensor:
        # Not kept: the subsets together would hold several copies of the series.
        first = self._image_of(self.frames[0].subset)
        series = first.new_empty(len(self.frames), *first.shape)
        for image, frame in zip(series, self.frames, strict=True):
            torch.mul(self._image_of(frame.subset), frame.exposure * frame.weight, out=image)
        return series

    @property
    def floor(self) -> Tensor:
        return super().floor if self._whole is None else self._whole.floor[self._among]

    @property
    def frame_trues(self) -> Tensor:
        trues = [frame.weight * frame.trues for frame in self.frames]
        return self.constant("trues", lambda: self._by_frame(torch.tensor(trues).double()))

    def back_project_ratio(self, image: Tensor) -> Tensor:
        ratios = torch.zeros_like(image)
        for index, (frame, activity) in enumerate(zip(self.frames, image, strict=True)):
            seen, smallest = self._seen(activity), self._smallest(frame)
            parts = (
                share * frame.weight * events.back_project_ratio(share * seen, smallest)
                for events, share in frame.lists
                if len(events)
            )
            ratio = sum(parts, torch.zeros_like(seen))
            ratios[index] = self._footprint.response.blurred(ratio) * self._support
        if self._list_count > 1:
            self._tidy()
        return ratios

    def deviance(self, image: Tensor) -> Tensor:
        """Up to a constant, which is chosen so that each event's term is positive."""
        total = image.new_zeros(())
        for frame, activity in zip(self.frames, image, strict=True):
            seen, highest = self._seen(activity), self._highest(frame)
            trues = frame.exposure * (self._image_of(frame.subset) * activity).sum()
            terms = [trues + (frame.background - frame.counts)]
            for events, share in frame.lists:
                smallest = self._smallest(frame)
                terms.append(-events.log_sum(share * seen, smallest, highest, self._wide))
            total = total + frame.weight * sum(terms)
        self._tidy()
        return total

    def subsets(self, count: int) -> tuple[EventModel, ...]:
        """A frame with few events has fewer and larger subsets, which then come more than once."""

        def build() -> tuple[EventModel, ...]:
            divided = [self._divided(frame, count) for frame in self.frames]
            return tuple(
                EventModel(
                    [own[k % len(own)] for own in divided], self._footprint, self._like, self
                )
                for k in subset_order(count)
            )

        count = min(count, self._footprint.response.detectors.views)
        return (self,) if count == 1 else self.constant(("subsets", count), build)

    def by_frames(self) -> tuple[tuple[slice, EventModel], ...]:
        if len(self.frames) == 1:
            return ((slice(None), self),)
        same = self._footprint, self._like, self
        runs = (slice(index, index + 1) for index in range(len(self.frames)))
        return tuple((run, EventModel(self.frames[run], *same, run)) for run in runs)

    def filled_subsets(self) -> Tensor:
        return self._by_frame(self._like.new_full((len(self.frames),), torch.inf))

    def summed(self, membership: Tensor) -> EventModel:
        """Each frame keeps its own background, and sees its group's image at its own count rate."""
        groups = []
        for chosen in membership.tolist():
            members = [frame for frame, member in zip(self.frames, chosen, strict=True) if member]
            exposure = sum(frame.exposure for frame in members)
            rate = sum(frame.trues for frame in members) / (exposure or 1)
            lists = tuple(
                (events, share * frame.trues / frame.exposure / rate)
                for frame in members
                for events, share in frame.lists
                if frame.exposure
            )
            groups.append(Frame(lists, exposure, sum(frame.background for frame in members)))
        return EventModel(groups, self._footprint, self._like)

    def _shadowed_counts(self, shape: Tensor) -> Tensor:
        seen = self._seen(shape)
        sums = [
            sum((events.projected_sum(seen) for events, _ in frame.lists), seen.new_zeros(()))
            for frame in self.frames
        ]
        self._tidy()
        shadowed = torch.stack(sums)
        return shadowed + safe_ratio(shadowed.sum(), shadowed.new_tensor(self._counts))

    @property
    def _list_count(self) -> int:
        return sum(len(frame.lists) for frame in self.frames)

    def _tidy(self) -> None:
        of_events = self._like.element_size() * self._counts
        release_freed_memory(self._list_count * self._support.nbytes + of_events)

    def _divided(self, frame: Frame, count: int) -> list[Frame]:
        filled = (frame.counts - frame.background) / self._footprint.counts_for_a_subset
        parts = max(n for n in range(1, count + 1) if count % n == 0 and (n <= filled or n == 1))
        lists = zip(*(events.subsets(parts) for events, _ in frame.lists), strict=True)
        shares = [share for _, share in frame.lists]
        return [
            replace(
                frame,
                lists=tuple(zip(own, shares, strict=True)),
                background=frame.background / parts,
                subset=(k, parts),
                weight=frame.weight * parts / count,
            )
            for k, own in enumerate(lists)
        ]

    @property
    def _support(self) -> Tensor:
        return super()._support if self._whole is None else self._whole._support

    @property
    def _peak(self) -> float:
        """The highest sensitivity of a voxel."""
        if self._whole is not None:
            return self._whole._peak
        return self.constant("peak", lambda: float(self._image_of((0, 1)).max()))

    @property
    def _counts(self) -> float:
        return float(sum(frame.counts for frame in self.frames))

    @property
    def _wide(self) -> torch.dtype:
        """Millions of terms are summed, and the stopping rule compares the last digits."""
        return self._like.dtype if self._like.device.type != "cpu" else torch.float64

    def _image_of(self, subset: tuple[int, int]) -> Tensor:
        if self._whole is not None:
            return self._whole._image_of(subset)
        k, count = subset
        images = self._footprint.response.sensitivities
        return self.constant(("images", count), lambda: images(count).to(self._like))[k]

    def _seen(self, activity: Tensor) -> Tensor:
        return self._footprint.response.blurred(activity * self._support)

    def _highest(self, frame: Frame) -> float:
        """Return the projection of an image that has all the frame's counts in one voxel."""
        counts = frame.counts * frame.subset[1] + 1
        return counts * self.voxel_size[-1] / ((frame.exposure * self._peak) or math.inf) or 1.0

    def _smallest(self, frame: Frame) -> float:
        return max(_SMALLEST_SHARE * self._highest(frame), 1e-30)
