"""List-mode events, counted into the bins of a sinogram."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.geometry.sinogram_layout import SinogramLayout
from torchrecon.physics.coincidences.detectors import Detectors, RingDetectors
from torchrecon.physics.coincidences.pairs import EVENTS_AT_ONCE
from torchrecon.physics.coincidences.response import Response

# A span of this share of the rings keeps a line within a centimetre of its pairs, in a body.
_SPAN_SHARE = 11 / 64
# For each frame: its events as rows of the scan's table, and their times of flight.
Frames = Sequence[tuple[Tensor, Tensor | None]]


def layout_for(detectors: Detectors, **options: Any) -> SinogramLayout:
    """Return a sinogram of the recorded pairs. The options are those of `SinogramLayout`."""
    if not isinstance(detectors, RingDetectors):
        raise InputError(
            "The crystals do not form rings, so their events have no sinogram. Use a Poisson "
            "method, such as osem or poisson_tv."
        )
    scanner, most, bins = detectors.scanner, detectors.max_ring_difference, detectors.layout.bins
    span = scanner.span if scanner.span > 1 else round(_SPAN_SHARE * scanner.rings / 2) * 2 - 1
    own: dict[str, Any] = {"bins": bins}
    if "segments" not in options:
        own |= {"span": max(span, 1), "max_ring_difference": most}
    layout = SinogramLayout(scanner, **own | options)
    if layout.max_ring_difference > most or layout.bins > bins:
        raise InputError(
            f"The scan records ring differences up to {most} and {bins} bins in a view. A larger "
            "sinogram would take the pairs beyond them for measured zeros: ask for no more."
        )
    return layout


def histogram(frames: Frames, response: Response, layout: SinogramLayout) -> Tensor:
    """Return the recorded events in each bin, `(frames, *layout.shape)`."""
    counts = torch.zeros(len(frames), math.prod(layout.shape))
    for bins, frame in zip(counts, frames, strict=True):
        for address in _addresses(*frame, response, layout):
            bins.index_add_(0, address, torch.ones(len(address)))
    return counts.view(-1, *layout.shape)


def histogram_by_views(
    frames: Frames, response: Response, layout: SinogramLayout
) -> Callable[[Tensor], Tensor]:
    """Return what gives some views of `histogram`, for a layout without time bins."""
    addresses = [torch.cat(list(_addresses(*frame, response, layout))) for frame in frames]
    views = [(each // layout.bins % layout.views).short() for each in addresses]

    def counts_of(chosen: Tensor) -> Tensor:
        place = torch.full((layout.views,), -1).index_copy(0, chosen, torch.arange(len(chosen)))
        counts = torch.zeros(len(views), layout.planes, len(chosen), layout.bins)
        for frame, address, view in zip(counts, addresses, views, strict=True):
            inside = address[torch.isin(view, chosen.short())]
            line, bin_ = inside // layout.bins, inside % layout.bins
            where = line // layout.views, place[line % layout.views], bin_
            frame.index_put_(where, frame.new_ones(()), accumulate=True)
        return counts

    return counts_of


def _addresses(
    rows: Tensor, tof: Tensor | None, response: Response, layout: SinogramLayout
) -> Iterator[Tensor]:
    """Yield the bins of those events that have one."""
    for start in range(0, max(len(rows), 1), EVENTS_AT_ONCE):
        some = slice(start, start + EVENTS_AT_ONCE)
        pairs = response.detectors.numbered(rows[some])
        address = layout.bin_of(pairs, None if tof is None else tof[some])
        yield address[(address >= 0) & (response.views_of(pairs) >= 0)]
