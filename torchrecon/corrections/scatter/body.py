"""The body on a coarse grid, continued where the scanner cannot see it."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from torchrecon.operators.transforms.blur import gaussian_filter
from torchrecon.physics.coincidences.image_grid import ImageGrid
from torchrecon.physics.likelihood import safe_ratio

# In radii of the scanner: a coarse voxel, and how far beyond its ends the body is followed.
_VOXEL, _BEYOND = 1 / 32, 0.3
# In 1/mm: half that of a lung.
TISSUE = 0.0014
# A slice with less than this share of the highest sensitivity has no image worth having.
_POORLY_SEEN = 0.15
# What is this bright beside the tissue's mean belongs to the body, whatever the map says.
_BRIGHT = 0.3


class Body:
    """The attenuation map on a coarse grid.

    A map that covers the scanner to one end, and has tissue there, is taken to go on unchanged.

    Attributes:
        grid, mu: Those of the image that is reconstructed.
        whole_grid, whole_mu: The same, continued along the axis.
    """

    def __init__(self, fine: ImageGrid, mu: Tensor, crystals: Tensor) -> None:
        radius = float(crystals[:, :2].norm(dim=1).mean())
        lengths = [n * size for n, size in zip(fine.shape, fine.voxel_size, strict=True)]
        counts = (math.ceil(length / (_VOXEL * radius)) for length in lengths)
        shape = tuple(map(min, counts, fine.shape))
        voxel = tuple(length / n for length, n in zip(lengths, shape, strict=True))
        self.grid = ImageGrid(shape, voxel, fine.offset)
        self.mu = fine.resampled(mu.float(), self.grid)

        (low, high), z = map(float, crystals[:, 2].aminmax()), self.grid.centres()[2]
        past = low - float(z[0]), float(z[-1]) - high
        before, after = (
            round((_BEYOND * radius - each) / voxel[0]) if each > -voxel[0] else 0 for each in past
        )
        # Fewer than none cut off what lies too far away to matter.
        before, after = (
            n if n > 0 or shape[0] + before + after > 0 else 0 for n in (before, after)
        )
        self._slices = torch.arange(-before, shape[0] + after).clamp(0, shape[0] - 1)
        x, y, middle = fine.offset
        offset = x, y, middle + (after - before) * voxel[0] / 2
        self.whole_grid = ImageGrid((len(self._slices), *shape[1:]), voxel, offset)
        self.whole_mu = self.mu[self._slices]

    def continued(self, images: Tensor, seen: Tensor) -> Tensor:
        """Return images on `whole_grid`. Tissue in slices hardly `seen` is as in the nearest."""
        good = (seen >= _POORLY_SEEN * seen.max()).nonzero()[:, 0]
        nearest = self._slices.clamp(good[0], good[-1])
        is_seen = (nearest == self._slices)[:, None, None]
        return images[:, nearest] * (is_seen | (self.whole_mu > TISSUE))

    def outline(self, image: Tensor, seen: Tensor) -> tuple[ImageGrid, Tensor]:
        """Return one endless slice that is 1 within a voxel of the body, seen along the axis.

        It takes in activity that the map misses, such as arms beyond the field of a CT.
        """
        tissue = self.mu > TISSUE
        weights = (seen / seen.sum())[:, None, None]
        level = safe_ratio((weights * image * tissue).sum(), (weights * tissue).sum())
        blurred = gaussian_filter((weights * image).sum(0), 2.0, (1.0, 1.0))
        inside = (tissue.any(0) | (blurred > _BRIGHT * level)).float()[None]
        mask = max_pool2d(inside, 3, stride=1, padding=1)
        _, *across = self.grid.voxel_size
        return replace(self.grid, shape=tuple(mask.shape), voxel_size=(1e5, *across)), mask
