"""A sample of a scan's counts and of its lines, in one form for events and for sinograms."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrecon.kernels.lines import MM_PER_PS
from torchrecon.operators.projectors.lines import LineProjector
from torchrecon.operators.transforms.blur import FWHM_PER_SIGMA
from torchrecon.physics.coincidences.image_grid import ImageGrid
from torchrecon.physics.coincidences.pairs import Pairs
from torchrecon.physics.coincidences.response import chunks_of
from torchrecon.physics.kinds.list_mode import EventScan
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.study import Study

# More counts than these, in a scan and in a frame, would hardly change the estimate.
_COUNTS, _COUNTS_A_FRAME = 2**19, 2**17
_LINES, _MOST_TRIES = 2**18, 2**22
_LEAST_VIEWS = 24


@dataclass(frozen=True)
class Counts:
    """Some counts of one frame.

    Attributes:
        ends: `(2, counts, 3)`, in mm.
        randoms: Those on each count's line over its gain; per mm along it if there is a `tof`.
        weight: How many counts each stands for.
    """

    ends: Tensor
    tof: Tensor | None
    randoms: Tensor
    weight: float


@dataclass(frozen=True)
class Sample:
    """Counts that stand for all counts, and lines that stand for all lines.

    Attributes:
        ends: `(2, lines, 3)`, in mm.
        efficiency: Of all that each line stands for. Times a frame's `exposure`, it is the gain.
        randoms: `(frames, lines)`, likewise.
        tof_resolution: The FWHM of the counts' `tof` in ps, with any time bins.
    """

    frames: list[Counts]
    ends: Tensor
    efficiency: Tensor
    exposure: Tensor
    randoms: Tensor
    tof_resolution: float | None

    def of_frames(self, frames: Tensor) -> "Sample":
        """Return the sample of these frames alone."""
        own = [self.frames[frame] for frame in frames.tolist()]
        return replace(
            self, frames=own, exposure=self.exposure[frames], randoms=self.randoms[frames]
        )


def sample_of(study: Study) -> Sample:
    """Return a sample, always the same, of a study that has no scatter."""
    most = max(_COUNTS // len(study.frame_start), _COUNTS_A_FRAME)
    generator = torch.Generator().manual_seed(0)
    if isinstance(study.parts, EventScan):
        return _of_events(study.parts, most, generator)
    return _of_sinograms(study, most, generator)


def along(
    grid: ImageGrid, ends: Tensor, tof: Tensor | None = None, tof_resolution: float | None = None
) -> LineProjector:
    """Return the projector of lines `(2, lines, 3)`. A coarse image needs them in no order."""
    pairs = torch.arange(2 * ends.shape[1], dtype=torch.int32).view(2, -1).T
    return grid.along_lines(ends.flatten(0, 1), pairs, tof, tof_resolution, presorted=True)


def _of_events(scan: EventScan, most: int, generator: torch.Generator) -> Sample:
    background, response, exposure = scan.background, scan.response, scan.exposure
    detectors, frames = response.detectors, []
    positions = detectors.positions.float()
    for frame, (rows, tof) in enumerate(scan.frames()):
        weight = max(len(rows) / most, 1)
        chosen = _one_in(weight, len(rows) if exposure[frame] else 0, generator).long()
        chosen = chosen[response.views_of(detectors.numbered(rows[chosen])) >= 0]
        pairs = Pairs(detectors, detectors.numbered(rows[chosen]))
        times, efficiency = None if tof is None else tof[chosen].float(), response.efficiency(pairs)
        randoms = background.at_events(frame, pairs, times, efficiency)
        randoms = safe_ratio(randoms, float(exposure[frame]) * efficiency).float()
        frames.append(Counts(positions[pairs.numbers.T], times, randoms, weight))

    recorded = len(detectors.sample(_LINES // 16)[0]) * 16 / _LINES
    numbers, stands_for = detectors.sample(min(int(_LINES / max(recorded, 1e-3)), _MOST_TRIES))
    pairs = Pairs(detectors, numbers)
    efficiency = response.efficiency(pairs)
    by_frame = [
        background.at_events(k, pairs, None, efficiency).float() for k in range(len(frames))
    ]
    randoms = stands_for * torch.stack(by_frame) * (efficiency > 0)
    resolution = None if scan.data.event_tof is None else scan.geometry.tof_resolution
    lines = positions[numbers.T], stands_for * efficiency.float()
    return Sample(frames, *lines, exposure, randoms, resolution)


def _of_sinograms(study: Study, most: int, generator: torch.Generator) -> Sample:
    """Where the counts are plenty, some of the views stand for the scanner."""
    layout, model_of = study.replace(mu_map=None, motion=None).parts.sinogram()  # type: ignore[attr-defined]
    totals = study.counts.flatten(1).sum(1).tolist()
    wanted = max(math.ceil(layout.views * most / max(min(totals), 1)), _LEAST_VIEWS)
    views = torch.arange(0, layout.views, max(layout.views // wanted, 1))
    weights = [max(total * len(views) / layout.views / most, 1) for total in totals]
    stands_for = max(len(views) * layout.planes * layout.bins / _LINES, 1)
    length = layout.tof_bin_width * MM_PER_PS if layout.tof_bins else 1.0
    counted: list[list[Tensor]] = [[] for _ in totals]
    lines = []
    for some in chunks_of(views, study.counts.numel() // layout.views):
        model = model_of(some)
        shape = len(totals), layout.tof_bins or 1, -1
        counts, gain, randoms = (
            each.cpu().expand(model.counts.shape).reshape(shape)
            for each in (model.counts, model.gain, model.background)
        )
        ends = torch.stack([each.flatten(0, 2).float() for each in layout.endpoints(some)])
        for frame, weight in enumerate(weights):
            running = (counts[frame] * (gain[frame] > 0)).flatten().cumsum(0, dtype=torch.float64)
            bins = torch.searchsorted(running, _one_in(weight, running[-1], generator), right=True)
            time, line = bins // ends.shape[1], bins % ends.shape[1]
            ratio = randoms[frame, time, line] / gain[frame, time, line] / length
            tof = layout.tof_centres[time] if layout.tof_bins else time
            counted[frame].append(torch.column_stack([*ends[:, line], tof, ratio]).float())
        line = _one_in(stands_for, ends.shape[1], generator).long()
        gain, randoms = gain[..., line], randoms[..., line]
        lines.append((ends[:, line], gain.mean(1), (randoms * (gain > 0)).sum(1)))

    frames = []
    for parts, weight in zip(counted, weights, strict=True):
        first, second, tof, ratio = torch.cat(parts).split([3, 3, 1, 1], 1)
        times = tof.flatten().clone() if layout.tof_bins else None
        frames.append(Counts(torch.stack([first, second]), times, ratio.flatten().clone(), weight))
    ends, gain, randoms = (torch.cat(each, 1).float() for each in zip(*lines, strict=True))
    exposure, resolution = safe_ratio(gain.sum(1), gain.sum()).double(), None
    if layout.tof_bins and study.tof_resolution:
        resolution = math.hypot(
            study.tof_resolution, FWHM_PER_SIGMA * layout.tof_bin_width / 12**0.5
        )
    return Sample(
        frames, ends, stands_for * gain.sum(0), exposure, stands_for * randoms, resolution
    )


def _one_in(stride: float, total: float | Tensor, generator: torch.Generator) -> Tensor:
    """Return a place at random in each `stride` from 0 up to `total`."""
    count = math.ceil(total / stride)
    places = stride * (torch.arange(count) + torch.rand(count, generator=generator).double())
    return places[places < total]
