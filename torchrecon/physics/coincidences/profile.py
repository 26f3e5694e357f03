"""Events and their expected number in one coarse sinogram, which shows a wrong model."""

import torch
from torch import Tensor

from torchrecon.geometry.sinogram_layout import SinogramLayout
from torchrecon.physics.coincidences.background import Background
from torchrecon.physics.coincidences.detectors import RingDetectors
from torchrecon.physics.coincidences.histogram import Frames, histogram, layout_for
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


def expected_profile(image: Tensor, background: Background, layout: SinogramLayout) -> Tensor:
    """Return the mean of `measured_profile`, its randoms and its scatter: `(3, views, bins)`."""
    response, exposure = background.response, background.exposure.to(image)
    emitted = response.blurred(torch.tensordot(exposure, image, 1) * response.support)
    whole, sums = response.grid.into_bins(layout), []
    for views in chunks_of(torch.arange(layout.views), len(image) * layout.planes * layout.bins):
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
