"""List-mode scans."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.geometry.sinogram_layout import SinogramLayout
from torchrecon.operators.base import Projector
from torchrecon.physics.coincidences.detectors import RingDetectors
from torchrecon.physics.coincidences.event_list import EventList
from torchrecon.physics.coincidences.response import chunks_of
from torchrecon.physics.count_fit import CountFit
from torchrecon.physics.kinds.base import COPIES_OF_BINS
from torchrecon.physics.kinds.scanner import WORKSPACE, ModelOfViews, ScannerScan
from torchrecon.physics.models.binned import EmissionModel
from torchrecon.physics.models.events import EventModel, Frame
from torchrecon.physics.models.scales import frame_sum
from torchrecon.physics.models.volume import Footprint
from torchrecon.physics.parts.base import Part
from torchrecon.physics.parts.events import Events, EventTiming
from torchrecon.physics.parts.pair_corrections import PairCorrections
from torchrecon.physics.parts.scanner_data import EventGeometry
from torchrecon.physics.parts.subject import Subject
from torchrecon.progress import tracked

_EVENTS_AT_ONCE = 2**21
# Least squares holds a dozen copies of the bins, and gets events binned only up to this many.
_MOST_BINS = 2**27
# A span of this share of the rings keeps a line within a centimetre of its pairs, in a body.
_SPAN_SHARE = 11 / 64
_PROFILE_VIEWS = 64
# For each event: the scan's own lists, the model's sorted ones, and a frame being sorted.
_BYTES_AN_EVENT, _BYTES_WHILE_SORTING = 36, 48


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
        untimed = self.data.delayed is not None and self.data.delayed_time is None
        if untimed and self.data.event_time is not None:
            self.data.notices.append(
                "No delayed_time was given: the randoms are taken to be steady over the scan."
            )

    @staticmethod
    def claims(given: Mapping[str, Any]) -> bool:
        return given["events"] is not None and given["modality"] == "pet"

    @property
    def projector(self) -> Projector:
        """The projector along all the events. It is not kept, and the model does not use it."""
        return self.geometry.projector(None)

    def outdated_by(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        outdated = super().outdated_by(changes)
        if changes.keys() & {"frame_start", "frame_duration"}:
            start = self.timing.frame_start[:1]
            outdated |= {"frame_start": start, "frame_duration": None, "truth": None}
        return outdated

    def model(self) -> EventModel:
        data, background = self.data, self.background
        resolution = None if data.event_tof is None else self.geometry.tof_resolution
        totals = sum(background.totals.values(), torch.zeros_like(self.exposure))
        frames = []
        for frame, (rows, tof) in enumerate(tracked(self._frames(), "Sorting events")):
            exposure = float(self.exposure[frame])
            kept = slice(None if exposure else 0)
            timing = None if tof is None else tof[kept], resolution
            lists = ((EventList.of(rows[kept], *timing, background, frame), 1.0),)
            frames.append(Frame(lists, exposure, float(totals[frame]) if exposure else 0.0))
        return EventModel(frames, Footprint(self.response, resolution), data.like)

    def binned_model(self) -> EmissionModel:
        views = self._whole_shape()[-2]
        return self.sinogram()[1](torch.arange(views))

    def layout(self, **options: Any) -> SinogramLayout:
        """Return a sinogram of the recorded pairs. The options are those of `SinogramLayout`."""
        detectors = self.geometry.detectors
        if not isinstance(detectors, RingDetectors):
            raise InputError(
                "The crystals do not form rings, so their events have no sinogram. Use a Poisson "
                "method, such as osem or poisson_tv."
            )
        scanner, most = detectors.scanner, detectors.max_ring_difference
        span = scanner.span if scanner.span > 1 else round(_SPAN_SHARE * scanner.rings / 2) * 2 - 1
        own: dict[str, Any] = {
            "span": max(span, 1),
            "max_ring_difference": most,
            "bins": detectors.layout.bins,
        }
        if "segments" in options:
            own = {"bins": detectors.layout.bins}
        return SinogramLayout(scanner, **own | options)

    def sinogram(self) -> tuple[SinogramLayout, ModelOfViews]:
        layout = self.layout()
        addresses = [torch.cat(list(self._addresses(layout, *frame))) for frame in self._frames()]
        views = [(each // layout.bins % layout.views).short() for each in addresses]

        def counts_of(chosen: Tensor) -> Tensor:
            place = torch.full((layout.views,), -1).index_copy(0, chosen, torch.arange(len(chosen)))
            counts = torch.zeros(len(views), layout.planes, len(chosen), layout.bins)
            for frame, address, view in zip(counts, addresses, views, strict=True):
                inside = torch.isin(view, chosen.short())
                line, bin_ = address[inside] // layout.bins, address[inside] % layout.bins
                where = line // layout.views, place[line % layout.views], bin_
                frame.index_put_(where, frame.new_ones(()), accumulate=True)
            return counts.to(self.data.like)

        return layout, self._binned(layout, counts_of)

    def histogram(self, layout: SinogramLayout, *, by_frame: bool = True) -> Tensor:
        """Return the events in the bins of a layout, for each frame or in one for all."""
        frames = self._frames()
        counts = torch.zeros(len(frames) if by_frame else 1, math.prod(layout.shape))
        for index, frame in enumerate(frames):
            for address in self._addresses(layout, *frame):
                counts[index * by_frame].index_add_(0, address, torch.ones(len(address)))
        return counts.view(-1, *layout.shape)

    def count_fit(self, model: Any, image: Tensor) -> CountFit:
        measured = torch.tensor([each.counts for each in model.frames], dtype=torch.float64)
        trues = frame_sum(model.sensitivity * image).flatten().cpu()
        fitted = trues + torch.tensor([each.background for each in model.frames]).double()
        fit = CountFit(frames=torch.stack([measured, fitted]), backgrounds=self.background.totals)
        if not isinstance(self.geometry.detectors, RingDetectors):
            return fit
        scanner = self.geometry.detectors.scanner
        mashing = max(scanner.detectors // 2 // _PROFILE_VIEWS, 1)
        layout = self.layout(span=scanner.rings // 4 * 2 + 1, mashing=mashing)
        sums = self.histogram(layout, by_frame=False).sum((0, 1)), self._profile(layout, image)
        return replace(fit, sinogram=torch.stack(sums).double(), positions=layout.bin_positions)

    def memory(self, *, binned: bool = False) -> float:
        longest = max(len(rows) for rows, _ in self._frames())
        events = _BYTES_AN_EVENT * self.data.size + _BYTES_WHILE_SORTING * longest
        bins = math.prod(self._whole_shape()) if binned else 0
        return events + WORKSPACE + COPIES_OF_BINS * bins * self.data.like.element_size()

    def kept_subsets(self, count: int) -> int:
        return 1

    def _whole_shape(self) -> tuple[int, ...]:
        """Return the shape of the sinograms that least squares gets, unless they are too large."""
        shape = len(self.exposure), *self.layout().shape
        if math.prod(shape) > _MOST_BINS:
            raise InputError(
                f"This method needs bins, and the events would fill {shape}. Use a Poisson method "
                "such as poisson_tv, or bin them more coarsely with physics.bin_events or "
                "physics.rebin_slices."
            )
        return shape

    def _profile(self, layout: SinogramLayout, image: Tensor) -> Tensor:
        """Return the expected counts of all frames and planes together, `(views, bins)`."""
        response, singles = self.response, self.background.singles
        exposure = self.exposure.to(image.dtype)
        emitted = response.blurred(torch.tensordot(exposure, image.cpu(), 1) * response.support)
        whole, sums = response.grid.into_bins(layout), []
        for views in chunks_of(
            torch.arange(layout.views), len(image) * layout.planes * layout.bins
        ):
            projector = whole.subset(views)
            integrals = projector(emitted) * response.surviving(projector)
            if (scatter := self.corrections.scatter) is not None:
                integrals += torch.tensordot(
                    exposure, scatter.at_bins(layout, views).to(exposure), 1
                )
            efficiency = response.efficiency_of_bins(layout, views)
            counts = efficiency * integrals
            if singles is not None:
                # The frames' singles have nearly one pattern, so one product serves for their sum.
                together = singles.square().sum(0).sqrt().to(counts)
                counts += layout.sum_of_products(together, views) * (efficiency > 0)
            sums.append(counts.sum(0))
        return torch.cat(sums)

    def _frames(self) -> list[tuple[Tensor, Tensor | None]]:
        """Return the events of each frame, and their times of flight."""
        data = self.data
        ranges = self.timing.ranges(data.event_time, data.size)
        return [
            (data.events[r], None if data.event_tof is None else data.event_tof[r]) for r in ranges
        ]

    def _addresses(
        self, layout: SinogramLayout, rows: Tensor, tof: Tensor | None
    ) -> Iterable[Tensor]:
        """Yield the bins of those events that have one."""
        detectors = self.geometry.detectors
        for start in range(0, max(len(rows), 1), _EVENTS_AT_ONCE):
            some = slice(start, start + _EVENTS_AT_ONCE)
            pairs = detectors.numbered(rows[some])
            address = layout.bin_of(pairs, None if tof is None else tof[some])
            yield address[(address >= 0) & (detectors.views_of(pairs) >= 0)]

    def _delayed_sums(self) -> Tensor | None:
        data, detectors = self.data, self.geometry.detectors
        if data.delayed is None:
            return None
        untimed = data.delayed_time is None or data.event_time is None
        ranges = [slice(None)] if untimed else self.timing.ranges(data.delayed_time, 0)
        sums = torch.zeros(len(ranges), len(detectors.positions), dtype=torch.float64)
        for frame, part in zip(sums, ranges, strict=True):
            for pairs in map(detectors.numbered, data.delayed[part].split(_EVENTS_AT_ONCE)):
                frame += pairs[detectors.views_of(pairs) >= 0].flatten().bincount(None, len(frame))
        if not untimed or data.event_time is None:
            return sums
        start, duration = self.timing.frame_start, self.timing.frame_duration
        first, last = float(data.event_time[0]), float(data.event_time[-1])
        covered = (start + duration).clamp(first, last) - start.clamp(first, last)
        return sums * (covered / (last - first) if last > first else covered + 1)[:, None]
