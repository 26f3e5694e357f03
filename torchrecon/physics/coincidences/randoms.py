"""Randoms as a product of two crystals' singles, fitted to the delayed coincidences."""

import torch
from torch import Tensor

from torchrecon.geometry.sinogram_layout import SinogramLayout
from torchrecon.physics.coincidences.detectors import Detectors
from torchrecon.physics.coincidences.pairs import EVENTS_AT_ONCE
from torchrecon.physics.coincidences.response import Response
from torchrecon.physics.likelihood import safe_ratio

# In mm. The singles of crystals this close differ by little more than their efficiencies.
_NEIGHBOURHOOD = 40.0
_ITERATIONS = 20


def fit_singles(sums: Tensor, detectors: Detectors, efficiency: Tensor) -> Tensor:
    """Return `s`, `(frames, numbers)`, so that a pair has `s_i * s_j` randoms in each frame.

    `sums` counts the delayed events of each crystal. Matching them is the maximum-likelihood fit,
    but a short frame gives a crystal only a few. So each sum is first drawn towards what the whole
    scan, its neighbours and its `efficiency` predict, as far as its difference looks like noise.
    """
    cells = (detectors.positions / _NEIGHBOURHOOD).floor().unique(dim=0, return_inverse=True)[1]
    sums, efficiency = sums.double(), efficiency.double()
    pattern = _denoised(
        sums.sum(0, keepdim=True), efficiency * detectors.fan_sums(efficiency), cells
    )
    wanted = pattern if len(sums) == 1 else _denoised(sums, pattern, cells)
    singles = efficiency.expand_as(wanted)
    for _ in range(_ITERATIONS):
        singles = (singles * safe_ratio(wanted, detectors.fan_sums(singles))).sqrt()
    return singles


def total_randoms(singles: Tensor, detectors: Detectors) -> Tensor:
    """Return the randoms of each frame, over all recorded pairs."""
    return (singles * detectors.fan_sums(singles)).sum(-1) / 2


def sums_of_events(delayed: Tensor, response: Response) -> Tensor:
    """Count the recorded events of each crystal, by number. They are rows of the scan's table."""
    sums = torch.zeros(len(response.crystals), dtype=torch.float64)
    for pairs in map(response.detectors.numbered, delayed.split(EVENTS_AT_ONCE)):
        sums += pairs[response.views_of(pairs) >= 0].flatten().bincount(minlength=len(sums))
    return sums


def sums_of_sinogram(delayed: Tensor, layout: SinogramLayout, detectors: Detectors) -> Tensor:
    """Share `(frames, planes, views, bins)` among the recorded pairs: `(frames, numbers)`."""
    live = layout.scanner.live
    (rings, planes), ends = layout.ring_pairs, layout.detector_pairs
    view = torch.arange(len(ends)) // layout.mashing
    ring_share = _shares(live.any(1)[rings].all(-1), planes).to(delayed)
    in_field = detectors.in_field(*layout.scanner.ring_xy[ends].unbind(2))
    line_share = _shares(live.any(0)[ends].all(-1) & in_field, view).to(delayed)
    sums = delayed.new_zeros(len(delayed), *live.shape)
    for side in range(2):
        matrix = delayed.new_zeros(len(live), layout.planes)
        matrix.index_put_((rings[:, side], planes), ring_share, accumulate=True)
        by_ring = (matrix @ delayed.flatten(2)).unflatten(2, delayed.shape[2:])
        sums.index_add_(2, ends[..., side].flatten(), (by_ring[:, :, view] * line_share).flatten(2))
    return sums.flatten(1)


def _shares(live: Tensor, group: Tensor) -> Tensor:
    """Return each live row's even share of its group."""
    live = live.double()
    sizes = live.new_zeros(int(group.max()) + 1, *live.shape[1:]).index_add(0, group, live)
    return safe_ratio(live, sizes[group])


def _denoised(counts: Tensor, pattern: Tensor, cells: Tensor) -> Tensor:
    """Return the mean of `counts`, `(frames, numbers)`, which is expected to follow `pattern`."""
    total = (counts * (pattern > 0)).sum(1, keepdim=True)
    expected = pattern * safe_ratio(total, pattern.sum())
    by_cell = (
        each.new_zeros(len(each), int(cells.max()) + 1).index_add(1, cells, each)
        for each in (counts, expected)
    )
    expected = expected * _shrunk_ratio(*by_cell)[:, cells]
    expected = expected * _shrunk_ratio(counts, expected)
    return expected * safe_ratio(total, expected.sum(1, keepdim=True))


def _shrunk_ratio(counts: Tensor, expected: Tensor) -> Tensor:
    """The posterior mean of `counts / expected`, under a gamma prior as wide as the data show."""
    excess = (((counts - expected).square() - counts) * (expected > 0)).sum(1, keepdim=True)
    variance = safe_ratio(excess.clamp_min(0), expected.square().sum(1, keepdim=True))
    return (1 + variance * counts) / (1 + variance * expected)
