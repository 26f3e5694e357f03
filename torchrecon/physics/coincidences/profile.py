"""Events and their expected number in one coarse sinogram, which shows a wrong model."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrecon.geometry.sinogram_layout import SinogramLayout
from torchrecon.physics.coincidences.background import Background
from torchrecon.physics.coincidences.detectors import RingDetectors
from torchrecon.physics.coincidences.histogram import Frames, histogram, layout_for
from torchrecon.physics.coincidences.moved_response import Placings
from torchrecon.physics.coincidences.response import Response, chunks_of

_VIEWS = 64


def coarse_layout(detectors: RingDetectors) -> SinogramLayout:
    """Return a sinogram of few planes and views, which is quick to project."""
    scanner = detectors.scanner
    mashing = max(scanner.detectors // 2 // _VIEWS, 1)
    return layout_for(detectors, span=scanner.rings // 4 * 2 + 1, mashing=mashing)


def measured_profile(frames: Frames, response: Response, layout: SinogramLayout) -> Tensor:
    """Return the counts of all frames and planes, `(views, bins)`."""
    counted = (histogram([frame], response, layout).sum((0, 1)) for frame in frames)
    return sum(counted, torch.zeros(()))


def expected_profile(
    image: Tensor, background: Background, layout: SinogramLayout, placings: Placings | None = None
) -> Tensor:
    """Return the mean of `measured_profile`, its randoms and its scatter: `(3, views, bins)`."""
    exposure = background.exposure.to(image)
    if placings is None:
        return _expected(torch.tensordot(exposure, image, 1), background, layout)
    expected, shares = torch.zeros(()), placings.stays.shares.to(image)
    for pose, alone in enumerate(torch.eye(shares.shape[1])):
        emitted = placings.warp(alone)(torch.tensordot(exposure * shares[:, pose], image, 1))
        there = replace(background, response=placings.in_room(alone))
        if pose:  # the first has the randoms and scatter of all
            there = replace(there, singles=None, scatter=None)
        expected = expected + _expected(emitted, there, layout)
    return expected


def _expected(emitted: Tensor, background: Background, layout: SinogramLayout) -> Tensor:
    response, exposure = background.response, background.exposure.to(emitted)
    emitted = response.blurred(emitted * response.support)
    whole, sums = response.grid.into_bins(layout), []
    for views in chunks_of(torch.arange(layout.views), len(exposure) * layout.planes * layout.bins):
        projector = whole.subset(views)
        integrals = projector(emitted) * response.surviving(projector)
        efficiency = response.efficiency_of_bins(layout, views)
        trues = (efficiency * integrals).sum(0)
        randoms = scatter = torch.zeros_like(trues)
        if background.scatter is not None:
            scattered = background.scatter.at_bins(layout, views).to(trues)
            scatter = (efficiency * torch.tensordot(exposure, scattered, 1)).sum(0)
        if background.singles is not None:
            # The frames' singles have nearly one pattern, so one product serves for their sum.
            together = background.singles.square().sum(0).sqrt().to(trues)
            randoms = (layout.sum_of_products(together, views) * (efficiency > 0)).sum(0)
        sums.append(torch.stack([trues + randoms + scatter, randoms, scatter]))
    return torch.cat(sums, 1)
