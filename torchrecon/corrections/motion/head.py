"""A series as the registration looks at it: the head's edges, at points spread over it."""

from __future__ import annotations

import math
from copy import copy
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from torchrecon.geometry.rigid import as_matrices, moved_points
from torchrecon.operators.transforms.blur import gaussian_filter
from torchrecon.physics.coincidences.image_grid import ImageGrid
from torchrecon.physics.likelihood import safe_ratio

# Lengths are in `Head.spread`, which is about 42 mm for a person, so that a mouse needs no others.
_VOXEL, _THIN = 0.09, 0.3
# The head is what has this share of the activity below which half of all activity lies.
_DIM = 0.2
# Under the root, as a share of the head's mean: it keeps the noise of air small.
_PEDESTAL = 0.1
# In FWHMs: what is broader is uptake, attenuation or scatter, and says little about position.
_BROADEST = 2.4
_POINTS_ACROSS, _MOST_POINTS = 1.4, 2**16


@dataclass(frozen=True)
class Head:
    """A series on a grid that is no finer than it must be, with each frame at a mean of 1.

    Attributes:
        seen: How well the scanner sees each voxel, from 0 to 1.
        inside: The voxels that the head fills in any of its poses.
        centre: Their `(x, y, z)`, in mm.
        spread: Their standard deviation across the scanner's axis, in mm.
    """

    series: Tensor
    seen: Tensor
    grid: ImageGrid
    inside: Tensor
    centre: Tensor
    spread: float

    @classmethod
    def of(cls, series: Tensor, grid: ImageGrid, seen: Tensor) -> Head | None:
        """Find the head in `(frames, slices, rows, cols)`; None if the series is empty."""
        shares = safe_ratio(1, (series * seen).sum((1, 2, 3)))
        mean = torch.tensordot(shares * _trust(series, seen), series, 1) * seen
        mean = gaussian_filter(mean, 3 * grid.voxel_size[-1], grid.voxel_size).clamp_min(0)
        values = mean.flatten().sort().values
        if not values[-1] > 0:
            return None
        inside = mean > _DIM * values[(values.double().cumsum(0) < values.sum() / 2).sum()]
        places = torch.stack(
            [c[k] for c, k in zip(grid.centres(), inside.nonzero().T.flip(0), strict=True)]
        )
        spread = max(float(places[:2].var(1, correction=0).mean().sqrt()), grid.voxel_size[-1])
        coarse = grid.coarsened(_VOXEL * spread)
        series = torch.stack([grid.resampled(frame, coarse) for frame in series])
        seen, inside = (grid.resampled(each.float(), coarse) for each in (seen, inside))
        level = safe_ratio((series * inside * seen).sum((1, 2, 3)), (inside * seen).sum())
        series = safe_ratio(series, level.view(-1, 1, 1, 1))
        return cls(series, seen, coarse, inside, places.mean(1), spread)

    @property
    def is_flat(self) -> bool:
        """Whether there are too few slices to show a movement out of their plane."""
        depth = self.grid.shape[0] * self.grid.voxel_size[0]
        return self.grid.shape[0] < 4 or depth < 4 * _THIN * self.spread

    @property
    def lever(self) -> Tensor:
        """How many mm a unit of each of the six numbers moves the head, as a root mean square."""
        return torch.tensor([1.0] * 3 + [math.radians(2**0.5 * self.spread)] * 3).double()

    def matrices(self, poses: Tensor) -> Tensor:
        """Return the matrices of poses whose turns are about the head's centre."""
        to_centre = as_matrices(torch.cat([self.centre, self.centre.new_zeros(3)]))
        return to_centre @ as_matrices(poses) @ to_centre.inverse()


class Edges:
    """The detail of each frame at one scale, read off at points of the head.

    The root of the activity has about equal noise everywhere. The points lie on no grid, so that
    interpolation smooths the noise alike in every pose, and favours none.

    Args:
        detail: The FWHM, in spreads of the head.
        poses: About where each frame lies. A point counts as far as all the frames see it.

    Attributes:
        points: `(points, 3)`, in mm.
    """

    def __init__(self, head: Head, detail: float, poses: Tensor) -> None:
        self.head, self.fwhm = head, max(detail * head.spread, 2 * head.grid.voxel_size[-1])
        roots = (self._smoothed(head.series, self.fwhm).clamp_min(0) + _PEDESTAL).sqrt()
        self._images = roots - self._smoothed(roots, _BROADEST * self.fwhm)
        near = gaussian_filter(head.inside, 2 * self.fwhm, head.grid.voxel_size)
        points = self._spread_over(near > 0.02)
        moved = moved_points(head.matrices(poses).float(), points)
        seen = torch.stack([self._read(head.seen[None], each[None])[0] for each in moved])
        weights = self._read((8 * near).clamp_max(1)[None], points[None])[0]
        weights *= (seen * self._within(moved)).amin(0)
        used = weights > 0.05 * weights.max()
        self.points, self._weights = points[used], weights[used].sqrt()

    def __call__(self, poses: Tensor, nudges: Tensor | float = 0.0) -> Tensor:
        """Return `(frames, points)`: what each frame shows where its pose puts the points."""
        moved = moved_points(self.head.matrices(poses).float(), self.points + nudges)
        return self._read(self._images, moved) * self._weights

    def of_frames(self, frames: Tensor) -> Edges:
        """Return the edges of these frames alone."""
        some = copy(self)
        some._images = self._images[frames]
        return some

    def _smoothed(self, images: Tensor, fwhm: float) -> Tensor:
        seen, size = self.head.seen, self.head.grid.voxel_size
        blurred = gaussian_filter(images * seen, fwhm, size)
        return safe_ratio(blurred, gaussian_filter(seen, fwhm, size), 1e-4)

    def _spread_over(self, mask: Tensor) -> Tensor:
        """Return evenly scattered points of the box about a mask, always the same."""
        grid = self.head.grid
        ends = mask.nonzero().flip(1).aminmax(dim=0)
        low, high = (
            torch.stack([c[k] for c, k in zip(grid.centres(), e, strict=True)]) for e in ends
        )
        count = float(((high - low) * _POINTS_ACROSS / self.fwhm).clamp_min(1).prod())
        count = min(max(int(count), _MOST_POINTS // 8), _MOST_POINTS)
        draws = torch.quasirandom.SobolEngine(3, scramble=True, seed=0).draw(count)
        points = (low + draws * (high - low)).float()
        return points[points[:, 2].argsort()]  # neighbours in memory are read faster

    def _within(self, points: Tensor) -> Tensor:
        """Return a weight that falls to 0 at the faces of the grid, where smoothing is biased."""
        room = (self._half - (points - self._middle).abs()) / self.fwhm
        return (room - 0.5).clamp(0, 1)[..., : 2 if self.head.is_flat else 3].prod(-1)

    def _read(self, images: Tensor, points: Tensor) -> Tensor:
        places = ((points - self._middle) / self._half)[:, None, None]
        return grid_sample(images[:, None], places, "bilinear", "border", False).flatten(1)

    @property
    def _middle(self) -> Tensor:
        return torch.tensor(self.head.grid.offset).float()

    @property
    def _half(self) -> Tensor:
        grid = self.head.grid
        return (torch.tensor(grid.shape) * torch.tensor(grid.voxel_size) / 2).flip(0).float()


def _trust(series: Tensor, seen: Tensor) -> Tensor:
    """Return over how many voxels each frame spreads. A frame of a few counts has few."""
    return torch.stack(
        [safe_ratio(x.sum() ** 2, x.square().sum()) for x in (f * seen for f in series)]
    )
