"""Single scatter between the detectors of a coarse cylinder (Watson 2000; with time, 2007)."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d, max_pool3d

from torchrecon.corrections.scatter.body import Body
from torchrecon.corrections.scatter.compton import EnergyWindow
from torchrecon.corrections.scatter.table import ScatterTable
from torchrecon.geometry.ring_scanner import mean_radius
from torchrecon.kernels.compiler import as_array, run_in_threads
from torchrecon.kernels.lines import MM_PER_PS
from torchrecon.kernels.scatter import sum_single_scatter
from torchrecon.operators.transforms.blur import FWHM_PER_SIGMA
from torchrecon.physics.likelihood import safe_ratio

_ANGLES, _LEAST_LEVELS, _MOST_LEVELS, _MOST_TIMES = 48, 6, 12, 33
# Levels lie this many radii apart.
_LEVEL_SPACING = 0.16
# The values in all the shapes of a table.
_MOST_VALUES = 2**25
# In 1/mm, ten times that of air.
_LEAST_MU = 1e-4
# Points nearer the cylinder than this share of its radius are too near for so few detectors.
_CLEARANCE = 0.05
# Let `x` be a pair's chance to scatter once, within the window. Each photon does so with x^2 / 4.
# One does so twice with x^2 / 8, since both its losses must then fit the window together.
_DOUBLE = 1 / 4 + 1 / 8
# The variance that the second adds, in units of the first's: all of it, or a third in those cases.
_FURTHER = 2 / 3 + 1 / 9
# The step of a finite difference in the attenuation. One point in five is enough for it.
_THINNER, _SPARSE = 0.1, 5


class SingleScatter:
    """The scatter that an attenuation map gives, as a linear function of the activity.

    Detectors A and B record, from the decays between A and a point S of the volume V,

        mu(S) V * p(angle) * cos_A cos_B / (r_A r_B)^2 * integral of the activity from S to A
            * exp(-integral of mu from S to A - integral of mu at the new energy from S to B)

    where `p` is Klein and Nishina's chance of that angle times the window's of that energy. A
    decay at `d` from S appears `(r_A - r_B) / 2 - d` from the middle of the line towards B.

    Args:
        crystals: `(crystals, 3)`. The cylinder has their mean radius and their length.
        tof_resolution: The FWHM in ps; None for no time of flight.
        points: The most scatter points.
        across: How far from the axis the times of flight allow for a body; by default this one's.
    """

    def __init__(
        self,
        body: Body,
        crystals: Tensor,
        window: EnergyWindow,
        tof_resolution: float | None,
        points: int = 1500,
        across: float | None = None,
    ) -> None:
        self.body, self._window, self._radius = body, window, mean_radius(crystals)
        low, high = map(float, crystals[:, 2].aminmax())
        self._ends = low, max(high, low + 1)
        levels = round((high - low) / self._radius / _LEVEL_SPACING) + 1
        self._levels = min(max(levels, _LEAST_LEVELS), _MOST_LEVELS)
        self._points, self._strength = _scatter_points(
            body, (1 - _CLEARANCE) * self._radius, points
        )
        self._rays = self._trace()
        self._sigma = (tof_resolution or 0) * MM_PER_PS / FWHM_PER_SIGMA
        self._times, self._step = self._time_axis(across) if self._sigma else (1, 4 * self._radius)

    @property
    def most_images(self) -> int:
        """How many images give a table that is still small."""
        return _MOST_VALUES // ((_ANGLES * self._levels) ** 2 * self._times)

    def __call__(self, images: Tensor) -> ScatterTable:
        """Return the single scatter of `(images, slices, rows, cols)`, each as one frame."""
        shapes = self._sums(images, self._times) @ self._timing()
        for axis in (1, 3):  # undo the blur of linear interpolation, which would raise steep tails
            shapes = (14 * shapes - shapes.roll(1, axis) - shapes.roll(-1, axis)) / 12
        return ScatterTable(shapes, torch.eye(len(images)), self._radius, *self._ends, self._step)

    def with_double(self, single: ScatterTable) -> ScatterTable:
        """Return single scatter together with what becomes of it when a photon scatters again.

        That is as likely as the photons' way through the body was long, and turns one of them by a
        typical angle.
        """
        again = single.shapes * (_DOUBLE * self._window.accepted_share() * self._depth)
        turn = (torch.arange(_ANGLES)[:, None] - torch.arange(_ANGLES)) * (math.tau / _ANGLES)
        turn = (turn + math.pi) % math.tau - math.pi
        spread = (-(turn**2) / (_FURTHER * self._window.typical_angle() ** 2)).softmax(1)
        moved = (spread @ again.flatten(2)).view_as(again)
        double = (moved + moved.permute(0, 3, 4, 1, 2, 5).flip(-1)) / 2
        return replace(single, shapes=single.shapes + double)

    @cached_property
    def _depth(self) -> Tensor:
        """The typical integral of mu along each pair's photons, were the body evenly active."""
        more, less = (self._sums(self.body.mu[None], 1, mu, _SPARSE) for mu in (1 - _THINNER, 1))
        return safe_ratio(more, less).clamp_min(1).log() / _THINNER

    def _sums(self, images: Tensor, times: int, mu: float = 1, every: int = 1) -> Tensor:
        """Sum over `every` so many points, with the attenuation on the rays multiplied by `mu`."""
        rays = self._rays[::every].clone()
        rays[:, 5] *= mu
        rays[:, 4] *= rays[:, 5].neg().exp()
        points, strength = self._points[::every], self._strength[::every]
        count, voxel = _ANGLES * self._levels, torch.tensor(self.body.grid.voxel_size[::-1])
        corner = torch.tensor([float(axis[0]) for axis in self.body.grid.centres()]) - voxel / 2
        box, by_cosine = torch.stack([corner, voxel]), self._window.by_cosine()
        tensors = points, strength, rays, images.movedim(0, -1), box, by_cosine
        arrays = (as_array(each.float()) for each in tensors)
        sums = torch.zeros(count, count, times * len(images))
        run_in_threads(sum_single_scatter, count, *arrays, self._step, sums.numpy())
        sums = sums.view(count, count, times, -1).movedim(-1, 0)
        # Either photon may be the one that scatters.
        both = 4 * self._radius**2 * (sums + sums.transpose(1, 2).flip(-1))
        return both.reshape(-1, *(_ANGLES, self._levels) * 2, times)

    def _trace(self) -> Tensor:
        """Return the `rays` of `sum_single_scatter`, with no photon lost on them yet."""
        turn, z = torch.cartesian_prod(
            torch.arange(_ANGLES) * (math.tau / _ANGLES), torch.linspace(*self._ends, self._levels)
        ).T
        normal = torch.stack([turn.cos(), turn.sin(), 0 * turn], 1)
        detectors = torch.column_stack([self._radius * normal[:, :2], z])
        way = detectors - self._points[:, None]
        distance = way.norm(dim=-1, keepdim=True)
        way /= distance
        solid_angle = (way * normal).sum(-1, keepdim=True) / distance**2
        ends, grid = torch.cat([detectors, self._points]), self.body.grid
        pairs = torch.cartesian_prod(*torch.arange(len(ends)).tensor_split([len(detectors)])[::-1])
        lines = grid.along_lines(ends, pairs, presorted=True)
        return torch.cat([way, distance, solid_angle, lines(self.body.mu).view_as(distance)], -1).mT

    def _time_axis(self, across: float | None) -> tuple[int, float]:
        """A detour makes a decay seem farther out than any part of the body."""
        across, (low, high) = across or float(self._points[:, :2].norm(dim=1).max()), self._ends
        reach = 1.5 * across * math.hypot(1, (high - low) / (2 * self._radius)) + 4 * self._sigma
        step = max(self._sigma, 2 * reach / (_MOST_TIMES - 1))
        return 2 * math.ceil(reach / step - 1e-6) + 1, step

    def _timing(self) -> Tensor:
        """Return the blur between time bins that the timing has beyond that of the bins."""
        # Two roundings and the interpolation have spread each time by a third of a squared bin.
        variance = max((self._sigma / self._step) ** 2 - 1 / 3, 1e-3)
        apart = torch.arange(self._times)[:, None] - torch.arange(self._times)
        return (-(apart**2) / (2 * variance)).softmax(1)


def _scatter_points(body: Body, radius: float, most: int) -> tuple[Tensor, Tensor]:
    """Return the centres of mass of even cells of the body, and each one's mu times volume."""
    grid, mu = body.grid, body.mu
    z, y, x = torch.meshgrid(*grid.centres()[::-1], indexing="ij")
    mu = mu * (mu > _LEAST_MU) * (torch.hypot(x, y) < radius)
    volume = math.prod(grid.voxel_size)
    cell = [1, 1, 1]
    while max_pool3d(mu[None], cell, ceil_mode=True).count_nonzero() > most:
        free = (axis for axis in range(3) if cell[axis] < mu.shape[axis])
        cell[min(free, key=lambda axis: cell[axis] * grid.voxel_size[axis])] += 1
    moments = torch.stack([mu * x, mu * y, mu * z, mu.double()])
    sums = avg_pool3d(moments, cell, ceil_mode=True, divisor_override=1).flatten(1).T
    sums = sums[sums[:, 3] > 0]
    return (sums[:, :3] / sums[:, 3:]).float(), volume * sums[:, 3].float()
