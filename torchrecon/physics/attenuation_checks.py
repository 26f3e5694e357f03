"""Slips with attenuation that leave a scan well formed, and its image wrong by a large factor."""

import torch
from torch import Tensor

from torchrecon.physics.parts.sinogram import SinogramGeometry
from torchrecon.physics.study import Study

# Lung is 0.003/mm at 511 keV, and a tenth of soft tissue is at most 0.0016/mm at 140 keV.
_LEAST_TISSUE_ATTENUATION = 0.002
_FEWEST_BINS = 16


@torch.no_grad()
def attenuation_notices(study: Study) -> list[str]:
    """Return a sentence for each slip that `mu_map` and `factors` seem to show."""
    notices = [] if study.mu_map is None else _too_transparent(study.mu_map)
    factors = study.factors
    in_sinograms = isinstance(study.geometry, SinogramGeometry)
    if not in_sinograms or factors.ndim < 1 or factors.shape[-1] < _FEWEST_BINS:
        return notices
    live = _sinogram((factors > 0).expand_as(study.counts)) > 0
    shared = _sinogram(factors.expand_as(study.counts))
    notices += _inverted(shared, live, _sinogram(study.counts))
    if study.mu_map is not None:
        maps = study.mu_map.expand(torch.broadcast_shapes(study.mu_map.shape, study.grid_shape))
        depth = study.projector(maps)
        notices += _twice(shared[live].log(), _sinogram(depth)[live])
    return notices


def _too_transparent(mu_map: Tensor) -> list[str]:
    body = mu_map[mu_map > mu_map.max() / 10]
    if not body.numel() or body.median() >= _LEAST_TISSUE_ATTENUATION:
        return []
    return [
        f"mu_map is about {float(body.median()):.2g}/mm in the body, a tenth or less of water's "
        "attenuation. If the file is in 1/mm already, remove mu_unit=1/cm."
    ]


def _inverted(factors: Tensor, live: Tensor, counts: Tensor) -> list[str]:
    """Factors multiply the true counts, so they fall behind the object. Their inverses rise."""
    seen = live.any(0)
    level, profile = ((each * live).sum(0)[seen] / live.sum(0)[seen] for each in (factors, counts))
    behind, beside = level[profile >= profile.max() / 2], level[profile <= profile.max() / 5]
    if not len(behind) or not len(beside):
        return []
    rise = float(behind.mean() / beside.min())
    from_one = abs(float(factors[live].min()) - 1) < 0.01
    if rise < (1.2 if from_one else 2.5):
        return []
    return [
        f"factors are {rise:.1f} times as large behind the object as beside it, which looks like "
        "attenuation correction factors. They must be the share that survives: give 1 / ACF."
    ]


def _twice(log_factors: Tensor, depth: Tensor) -> list[str]:
    """Factors that hold the attenuation fall as `exp(-depth)`, the line integral of the map."""
    depth, log_factors = depth - depth.mean(), log_factors - log_factors.mean()
    together = depth @ log_factors
    slope, correlation = together / (depth @ depth), together / (depth.norm() * log_factors.norm())
    if not (slope < -0.6 and correlation < -0.6):
        return []
    return [
        "factors seem to hold the attenuation that mu_map gives too, so it would be corrected "
        "twice. Leave one out, as with study.mu_map=none."
    ]


def _sinogram(values: Tensor) -> Tensor:
    """Return the mean over frames and slices, as `(views, bins)`."""
    leading = tuple(range(values.ndim - 2))
    return (values.sum(leading) / values.shape[:-2].numel() if leading else values).double()
