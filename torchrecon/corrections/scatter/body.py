"""The body on a coarse grid, continued where the scanner cannot see it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from torchrecon.geometry.rigid import as_matrices
from torchrecon.geometry.ring_scanner import mean_radius
from torchrecon.operators.transforms.blur import gaussian_filter
from torchrecon.physics.coincidences.image_grid import ImageGrid
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.stays import Stays, alike

# In 1/mm: half that of a lung.
TISSUE = 0.0014
# In radii of the scanner: a coarse voxel, and how far beyond its ends a body is continued.
_VOXEL, _BEYOND = 1 / 32, 0.3
# A slice with less than this share of the highest sensitivity has no image worth having.
_POORLY_SEEN = 0.15
# What is this bright beside the tissue's mean belongs to the body, whatever the map says.
_BRIGHT = 0.3
# In radii of the scanner: poses that are this near share a place. Each costs an estimate.
_SAME_PLACE, _MOST_PLACES = 1 / 160, 6


@dataclass(frozen=True)
class Body:
    """An attenuation map.

    Attributes:
        origin: For each slice, the one of the reconstructed image that it is, or continues.
    """

    grid: ImageGrid
    mu: Tensor
    origin: Tensor

    @classmethod
    def of(cls, fine: ImageGrid, mu: Tensor, crystals: Tensor) -> Body:
        """Return the map on a grid that is as coarse as the scatter between `crystals` allows."""
        grid = fine.coarsened(_VOXEL * mean_radius(crystals))
        return cls(grid, fine.resampled(mu.float(), grid), torch.arange(grid.shape[0]))

    @property
    def reach(self) -> float:
        """How far its tissue lies from the axis at most."""
        x, y, _ = self.grid.centres()
        return float((torch.hypot(x, y[:, None]) * (self.mu > TISSUE).any(0)).max())

    def lengths(self, crystals: Tensor) -> list[Body]:
        """Return what the body may be, the likelier first: as it is, or going on unchanged.

        It may go on from an end of the map that cuts through tissue. That is likelier if the map
        is as long as the scanner.
        """
        (low, high), z = map(float, crystals[:, 2].aminmax()), self.grid.centres()[2]
        thickness, beyond = self.grid.voxel_size[0], _BEYOND * mean_radius(crystals)
        missing = beyond + float(z[0]) - low, beyond + high - float(z[-1])
        before, after = (
            max(round(length / thickness), 0) * bool((end > TISSUE).any())
            for length, end in zip(missing, self.mu[[0, -1]], strict=True)
        )
        if not before + after:
            return [self]
        origin = torch.arange(-before, len(z) + after).clamp(0, len(z) - 1)
        x, y, middle = self.grid.offset
        offset = x, y, middle + (after - before) * thickness / 2
        grid = replace(self.grid, shape=(len(origin), *self.grid.shape[1:]), offset=offset)
        longer = Body(grid, self.mu[origin], origin)
        return [longer, self] if max(missing) < beyond + thickness else [self, longer]

    def filled(self, images: Tensor, seen: Tensor) -> Tensor:
        """Return images on this grid. Tissue in slices hardly `seen` is as in the nearest other."""
        good = (seen >= _POORLY_SEEN * seen.max()).nonzero()[:, 0]
        nearest = self.origin.clamp(good[0], good[-1])
        return images[:, nearest] * ((nearest == self.origin)[:, None, None] | (self.mu > TISSUE))

    def outline(self, image: Tensor, seen: Tensor) -> tuple[ImageGrid, Tensor]:
        """Return one endless slice that is 1 within half a voxel of the body, seen along the axis.

        It takes in activity that the map misses, such as arms beyond the field of a CT.
        """
        tissue = self.mu > TISSUE
        weights = (seen / seen.sum())[:, None, None]
        level = safe_ratio((weights * image * tissue).sum(), (weights * tissue).sum())
        blurred = gaussian_filter((weights * image).sum(0), 2.0, (1.0, 1.0))
        inside = (tissue.any(0) | (blurred > _BRIGHT * level)).float()[None]
        halves = inside.repeat_interleave(2, 1).repeat_interleave(2, 2)
        mask = max_pool2d(halves, 3, stride=1, padding=1)
        across = (size / 2 for size in self.grid.voxel_size[1:])
        return replace(self.grid, shape=tuple(mask.shape), voxel_size=(1e5, *across)), mask


def bodies_of(
    grid: ImageGrid, mu: Tensor, crystals: Tensor, stays: Stays | None, frames: int
) -> list[tuple[Tensor, Body]]:
    """Return groups of frames in which the body lay in about one place, and the body there."""
    if stays is None:
        return [(torch.arange(frames), Body.of(grid, mu, crystals))]
    means = torch.tensordot(stays.shares, as_matrices(stays.poses), 1)
    group = alike(means, grid, _SAME_PLACE * mean_radius(crystals), _MOST_PLACES)
    # What the map cuts at its ends goes on, and may be moved into view.
    more = (stays.room(crystals).shape[0] - len(mu)) // 2
    longer = mu[torch.arange(-more, len(mu) + more).clamp(0, len(mu) - 1)]
    places = []
    for members in ((group == k).nonzero()[:, 0] for k in group.unique()):
        warp = stays.warp(stays.shares[members].mean(0), tuple(longer.shape), grid.shape)
        places.append((members, Body.of(grid, warp(longer), crystals)))
    return places
