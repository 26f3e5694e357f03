"""Decays drawn from an image, and their photons followed to a cylinder of crystals."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numba.extending import register_jitable
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.geometry.ring_scanner import RingScanner
from torchrecon.kernels.compiler import kernel
from torchrecon.kernels.lines import MM_PER_PS
from torchrecon.operators.transforms.blur import FWHM_PER_SIGMA
from torchrecon.simulation.grid import Grid

_EVEN = 0.01  # mm
_FARTHEST_SIGMAS = 5

Point = tuple[float, float, float]
# A call would count references to the arrays and the generator, which costs more than its work.
_inlined = register_jitable(forceinline=True, error_model="numpy", _nrt=False)


class Cylinder(NamedTuple):
    """Evenly spaced crystals that cover a cylinder about the origin."""

    radius: float
    half_length: float
    start_angle: float
    rings: int
    detectors: int

    @classmethod
    def of(cls, scanner: RingScanner) -> "Cylinder":
        """Return the cylinder of a scanner whose crystals form one."""
        rings, detectors = scanner.rings, scanner.detectors
        pitch = float(scanner.ring_z[-1] - scanner.ring_z[0]) / max(rings - 1, 1)
        size, angle = (rings, detectors, scanner.radius), scanner.start_angle
        even = RingScanner.cylinder(*size, pitch or 1.0, start_angle=angle)
        if not pitch or (even.positions - scanner.positions).abs().max() > _EVEN:
            raise InputError(
                f"{scanner!r} cannot be simulated: it needs two or more evenly spaced, round "
                "rings about the origin, as RingScanner.cylinder makes."
            )
        return cls(scanner.radius, rings * pitch / 2, angle, rings, detectors)


class Body(NamedTuple):
    """The box that holds a phantom, and its attenuation in 1/mm. Triples are `(x, y, z)` in mm."""

    corner: tuple[float, ...]
    voxel: tuple[float, ...]
    mu: np.ndarray
    most_mu: float


class Transport:
    """Follows pairs of photons out of a phantom. A photon that interacts is lost.

    Args:
        inside: The voxels of `grid` that ever hold activity or attenuate.
        mu: The attenuation on `grid`, in 1/mm.
        fwhm: How far the annihilation lies from the decay, for all of the scanner's blur, in mm.
    """

    def __init__(
        self, scanner: RingScanner, grid: Grid, inside: Tensor, mu: Tensor, fwhm: float
    ) -> None:
        self.cylinder, self._sigma = Cylinder.of(scanner), fwhm / FWHM_PER_SIGMA
        z, y, x = grid.coordinates()
        self.reach = float(torch.hypot(x[0], y[0])[inside.any(0)].max())
        """How far the phantom extends from the axis."""
        radius, margin = self.cylinder.radius, _FARTHEST_SIGMAS * self._sigma + grid.spacing[-1]
        if self.reach >= radius:
            raise InputError(
                f"The phantom reaches {self.reach:.0f} mm from the axis, and the crystals of "
                f"{scanner.name} lie at {radius:.0f} mm. Choose a larger scanner."
            )
        # No steeper line meets the crystals at both ends, so only these directions are drawn.
        half_chord = math.sqrt(max(radius**2 - (self.reach + margin) ** 2, 0))
        self._steepest = math.sin(math.atan2(self.cylinder.half_length, half_chord))
        used = [inside.any(others).nonzero()[:, 0] for others in ((1, 2), (0, 2), (0, 1))]
        self._box = tuple(slice(int(each[0]), int(each[-1]) + 1) for each in used)
        voxel = grid.spacing[::-1]
        first = (float(axis[self._box][0, 0, 0]) for axis in (x, y, z))
        corner = tuple(centre - size / 2 for centre, size in zip(first, voxel, strict=True))
        self._body = Body(corner, voxel, mu[self._box].contiguous().numpy(), float(mu.max()))

    def detect(
        self, activity: Tensor, decays: float, random: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """Return the crystals that pairs of photons reach, `(n, 2)`, and `t_first - t_second`.

        A voxel has a Poisson number of decays with the mean `activity * decays`. The pairs come
        in the order of their voxels, and their times are in ps.
        """
        means = (activity[self._box] * (decays * self._steepest)).contiguous().numpy()
        total = float(means.sum(dtype=np.float64))
        # Room for every decay: memory that is never written to costs nothing.
        room = int(total + 10 * math.sqrt(total)) + 100
        pairs, lag = np.empty((room, 2), np.int32), np.empty(room, np.float32)
        settings = self._body, self.cylinder, self._steepest, self._sigma
        count = _follow(means, *settings, random, pairs, lag)
        return torch.from_numpy(pairs[:count]), torch.from_numpy(lag[:count]) / (2 * MM_PER_PS)


@kernel
def _follow(
    means: np.ndarray,
    body: Body,
    cylinder: Cylinder,
    steepest: float,
    sigma: float,
    random: np.random.Generator,
    pairs: np.ndarray,
    lag: np.ndarray,
) -> int:
    """Fill `pairs`, and `lag` with the first photon's path less the second's. Return how many."""
    # Exponential gaps along the running sum of the means give each voxel a Poisson number.
    count, gap = 0, random.standard_exponential()
    for k, j, i in np.ndindex(means.shape):
        gap -= means[k, j, i]
        while gap < 0 and count < len(lag):
            gap += random.standard_exponential()
            x = body.corner[0] + (i + random.random()) * body.voxel[0]
            y = body.corner[1] + (j + random.random()) * body.voxel[1]
            z = body.corner[2] + (k + random.random()) * body.voxel[2]
            start = (
                x + sigma * random.standard_normal(),
                y + sigma * random.standard_normal(),
                z + sigma * random.standard_normal(),
            )
            way = _direction(steepest, random)
            behind, ahead = _to_cylinder(start, way, cylinder.radius)
            farthest = max(abs(start[2] + behind * way[2]), abs(start[2] + ahead * way[2]))
            hits = behind < 0 < ahead and farthest < cylinder.half_length
            if hits and _escapes(start, way, body, random):
                pairs[count, 0] = _crystal(start, way, behind, cylinder)
                pairs[count, 1] = _crystal(start, way, ahead, cylinder)
                lag[count] = -behind - ahead
                count += 1
    return count


@_inlined
def _direction(steepest: float, random: np.random.Generator) -> Point:
    """Draw evenly from the unit vectors whose z is within `steepest` of 0 (Marsaglia's method)."""
    u = v = square = 1.0
    while not 0 < square < 1:
        u, v = 2 * random.random() - 1, 2 * random.random() - 1
        square = u * u + v * v
    z = steepest * (2 * square - 1)
    scale = math.sqrt((1 - z * z) / square)
    return u * scale, v * scale, z


@_inlined
def _to_cylinder(start: Point, way: Point, radius: float) -> tuple[float, float]:
    """Return the two distances along a line at which it meets the cylinder; NaN if it misses."""
    flat = way[0] ** 2 + way[1] ** 2
    middle = -(start[0] * way[0] + start[1] * way[1]) / flat
    half = np.sqrt(middle**2 + (radius**2 - start[0] ** 2 - start[1] ** 2) / flat)
    return middle - half, middle + half


@_inlined
def _escapes(start: Point, way: Point, body: Body, random: np.random.Generator) -> bool:
    """Tell whether neither photon interacts, by Woodcock's tracking along their whole line."""
    place, end = -math.inf, math.inf
    for axis in range(3):
        near = (body.corner[axis] - start[axis]) / way[axis]
        far = near + body.mu.shape[2 - axis] * body.voxel[axis] / way[axis]
        place, end = max(place, min(near, far)), min(end, max(near, far))
    slices, rows, cols = body.mu.shape
    while True:
        place += random.standard_exponential() / body.most_mu
        if not place < end:
            return True
        i = int((start[0] + place * way[0] - body.corner[0]) / body.voxel[0])
        j = int((start[1] + place * way[1] - body.corner[1]) / body.voxel[1])
        k = int((start[2] + place * way[2] - body.corner[2]) / body.voxel[2])
        mu = body.mu[min(k, slices - 1), min(j, rows - 1), min(i, cols - 1)]
        if mu > body.most_mu * random.random():
            return False


@_inlined
def _crystal(start: Point, way: Point, distance: float, cylinder: Cylinder) -> int:
    angle = math.atan2(start[0] + distance * way[0], -start[1] - distance * way[1])
    position = round((angle - cylinder.start_angle) / math.tau * cylinder.detectors)
    along = (start[2] + distance * way[2]) / cylinder.half_length
    ring = min(int((along + 1) / 2 * cylinder.rings), cylinder.rings - 1)
    return ring * cylinder.detectors + position % cylinder.detectors
