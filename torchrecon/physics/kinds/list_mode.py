"""List-mode scans."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.geometry.rigid import as_matrices
from torchrecon.geometry.sinogram_layout import SinogramLayout
from torchrecon.operators.base import Projector
from torchrecon.physics.coincidences.detectors import RingDetectors
from torchrecon.physics.coincidences.event_list import Poses, Traceable, lists_of_frames
from torchrecon.physics.coincidences.histogram import Frames, histogram_by_views, layout_for
from torchrecon.physics.coincidences.profile import (
    coarse_layout,
    expected_profile,
    measured_profile,
)
from torchrecon.physics.coincidences.randoms import sums_of_events
from torchrecon.physics.coincidences.response import USUAL_SUBSETS
from torchrecon.physics.count_fit import CountFit
from torchrecon.physics.kinds.base import COPIES_OF_BINS
from torchrecon.physics.kinds.scanner import WORKSPACE, ModelOfViews, ScannerScan
from torchrecon.physics.models.binned import EmissionModel
from torchrecon.physics.models.events import EventModel, Frame
from torchrecon.physics.models.moved import MovedEventModel
from torchrecon.physics.models.scales import frame_sum
from torchrecon.physics.models.volume import Footprint
from torchrecon.physics.parts.base import Part
from torchrecon.physics.parts.event_timing import EventTiming
from torchrecon.physics.parts.events import Events
from torchrecon.physics.parts.pair_corrections import PairCorrections
from torchrecon.physics.parts.scanner_data import EventGeometry
from torchrecon.physics.parts.subject import Subject

# Least squares holds a dozen copies of the bins, and gets events binned only up to this many.
_MOST_BINS = 2**27
# For each event: the scan's own lists, the model's sorted ones, and a frame being sorted.
_BYTES_AN_EVENT, _BYTES_WHILE_SORTING = 36, 48
# The two ends of an event's moved line, and their rows.
_BYTES_MOVED = 32


class EventScan(ScannerScan):
    """Events, cut into frames by their times."""

    name, cure = "a list-mode scan", "give its events"
    parts: ClassVar[Mapping[str, type[Part]]] = {
        "data": Events,
        "geometry": EventGeometry,
        "timing": EventTiming,
        "corrections": PairCorrections,
        "subject": Subject,
    }

    data: Events
    timing: EventTiming

    def __init__(self, given: Mapping[str, Any]) -> None:
        super().__init__(given)
        if (motion := self.subject.motion) is None or self.data.event_time is not None:
            return
        if len(motion.poses[motion.during(*self.timing.interval(0))[0]].unique(dim=0)) > 1:
            raise InputError("To follow motion within a frame, the events need event_time.")

    @staticmethod
    def claims(given: Mapping[str, Any]) -> bool:
        return given["events"] is not None and given["modality"] == "pet"

    @property
    def projector(self) -> Projector:
        """The projector along all the events. It is not kept, and the model does not use it."""
        return self.geometry.projector(None)

    def model(self) -> EventModel | MovedEventModel:
        data, background = self.data, self.background
        resolution = None if data.event_tof is None else self.geometry.tof_resolution
        totals = sum(background.totals.values(), torch.zeros_like(self.exposure))
        by_frame = self._traceable(resolution), self.exposure.tolist(), totals.tolist()
        frames = [
            Frame(((events, 1.0),), exposure, total if exposure else 0.0)
            for events, exposure, total in zip(*by_frame, strict=True)
        ]
        footprint, placings = Footprint(self.response, resolution), self.placings
        if placings is None:
            return EventModel(frames, footprint, data.like)
        runs = [
            (run, EventModel(frames[run], Footprint(placings.response(run), resolution), data.like))
            for run in placings.stays.runs
        ]
        return MovedEventModel(runs, footprint, data.like)

    def _poses(self, frame: int) -> Poses | None:
        """Return the poses of a frame's events, if the head had moved."""
        motion, times = self.subject.motion, self.data.event_time
        if motion is None or self.stays is None or self.stays.is_still(slice(frame, None)):
            return None
        samples = motion.during(*self.timing.interval(frame))[0]
        which = torch.zeros(self.data.size if times is None else 0, dtype=torch.int64)
        if times is not None:
            held = motion.sample_at(times[self.timing.ranges(times, len(times))[frame]])
            which = (held - samples[0]).clamp_(0, len(samples) - 1)
        return as_matrices(motion.poses[samples]), which

    def binned_model(self) -> EmissionModel:
        views = self._whole_shape()[-2]
        return self.sinogram()[1](torch.arange(views))

    def sinogram(self) -> tuple[SinogramLayout, ModelOfViews]:
        layout = layout_for(self.geometry.detectors)
        counts_of = histogram_by_views(self.frames(), self.response, layout)
        return layout, self._binned(layout, lambda views: counts_of(views).to(self.data.like))

    def frames(self) -> Frames:
        """Return the events of each frame, and their times of flight."""
        events, tof = self.data.events, self.data.event_tof
        ranges = self.timing.ranges(self.data.event_time, len(events))
        return [(events[part], None if tof is None else tof[part]) for part in ranges]

    def _traceable(self, resolution: float | None) -> Sequence[Traceable]:
        return lists_of_frames(self.frames(), resolution, self.background, self._poses)

    def _measured_profile(self, layout: SinogramLayout) -> Tensor:
        return measured_profile(self.frames(), self.response, layout)

    def _count_fit(self, model: Any, image: Tensor) -> CountFit:
        measured = torch.tensor([each.counts for each in model.frames], dtype=torch.float64)
        trues = frame_sum(model.sensitivity * image).flatten().cpu()
        fitted = trues + torch.tensor([each.background for each in model.frames]).double()
        fit = CountFit(frames=torch.stack([measured, fitted]), backgrounds=self.background.totals)
        if not isinstance(self.geometry.detectors, RingDetectors):
            return fit
        layout = coarse_layout(self.geometry.detectors)
        profiles = expected_profile(image.cpu(), self.background, layout, self.placings)
        expected, randoms, scatter = profiles.double()
        parts = {"randoms": randoms, "scatter": scatter}
        return replace(
            fit,
            sinogram=torch.stack([self._measured_profile(layout).double(), expected]),
            background_sinograms={name: each for name, each in parts.items() if each.any()},
            positions=layout.bin_positions,
        )

    def memory(self, *, binned: bool = False) -> float:
        longest = max(len(rows) for rows, _ in self.frames())
        events = _BYTES_AN_EVENT * self.data.size + _BYTES_WHILE_SORTING * longest
        if self.stays is not None:
            images = (USUAL_SUBSETS + 2) * (len(self.stays.runs) + 3) * math.prod(self.grid.shape)
            events += _BYTES_MOVED * self.data.size + images * self.data.like.element_size()
        bins = math.prod(self._whole_shape()) if binned else 0
        return events + WORKSPACE + COPIES_OF_BINS * bins * self.data.like.element_size()

    def kept_subsets(self, count: int) -> int:
        return 1

    def _whole_shape(self) -> tuple[int, ...]:
        """Return the shape of the sinograms that least squares gets, unless they are too large."""
        shape = len(self.exposure), *layout_for(self.geometry.detectors).shape
        if math.prod(shape) > _MOST_BINS:
            raise InputError(
                f"This method needs bins, and the events would fill {shape}. Use a Poisson method "
                "such as poisson_tv, or bin them more coarsely with physics.bin_events or "
                "physics.rebin_slices."
            )
        return shape

    def _delayed_sums(self) -> Tensor | None:
        delayed, times = self.data.delayed, self.data.event_time
        if delayed is None:
            return None
        if times is None:
            return sums_of_events(delayed, self.response)[None]
        if self.data.delayed_time is not None:
            ranges = self.timing.ranges(self.data.delayed_time, len(delayed))
            return torch.stack([sums_of_events(delayed[part], self.response) for part in ranges])
        first, last = times[0].double(), times[-1].double()
        shares = (self.timing.seconds_within(first, last) / (last - first)).nan_to_num(1.0)
        return shares[:, None] * sums_of_events(delayed, self.response)
