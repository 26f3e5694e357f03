"""Scans of a water cylinder whose photons scatter any number of times, by plain Monte Carlo."""

from dataclasses import dataclass
from functools import cache

import numpy as np

LIGHT, WATER = 0.299792458, 0.0096
# Photons are not followed below this share of 511 keV.
SOFTEST = 0.4


def klein_nishina(energy, cosine):
    kept = 1 / (1 + energy * (1 - cosine))
    return kept**2 * (kept + 1 / kept - 1 + cosine**2) / 2


def attenuation(energy):
    energies = np.linspace(SOFTEST, 1, 25)
    totals = klein_nishina(energies[:, None], np.linspace(-0.999, 0.999, 1000)).mean(1)
    return WATER * np.interp(energy, energies, totals / totals[-1])


def directions(random, count):
    way = random.normal(size=(count, 3))
    return way / np.linalg.norm(way, axis=1, keepdims=True)


def to_wall(place, way, radius):
    flat, ahead = (way[:, :2] ** 2).sum(1), (place[:, :2] * way[:, :2]).sum(1)
    inside = np.maximum(radius**2 - (place[:, :2] ** 2).sum(1), 0)
    return (np.sqrt(ahead**2 + flat * inside) - ahead) / flat


@dataclass(frozen=True)
class Setup:
    """A scanner, and a cylinder of water at `(x, 0, 0)`. Lengths are in mm."""

    radius: float = 200.0
    rings: int = 12
    detectors: int = 96
    pitch: float = 15.0
    energy_range: tuple = (400.0, 650.0)
    energy_resolution: float = 0.15
    tof_resolution: float = 300.0
    fov_radius: float = 170.0
    x: float = 15.0
    body: float = 85.0
    half_length: float = 75.0
    pixel: float = 10.0
    slices: int = 12

    def crystals(self):
        turn = 2 * np.pi * np.arange(self.detectors) / self.detectors
        ring = self.radius * np.stack([np.cos(turn), np.sin(turn)], 1)
        z = (np.arange(self.rings) - (self.rings - 1) / 2) * self.pitch
        return np.column_stack([np.tile(ring, (self.rings, 1)), z.repeat(self.detectors)])

    def within(self, margin=0.0):
        """Return the share of each voxel that lies this far inside the water."""
        size = 2 * int((self.body + abs(self.x)) / self.pixel + 2)
        x = (np.arange(4 * size) - (4 * size - 1) / 2) * self.pixel / 4
        disc = np.hypot(x - self.x, x[:, None]) < self.body - margin
        z = np.abs(np.arange(self.slices) - (self.slices - 1) / 2) * self.pitch
        along = ((self.half_length - margin - z) / self.pitch + 0.5).clip(0, 1)
        return along[:, None, None] * disc.reshape(size, 4, size, 4).mean((1, 3))

    def activity(self, decays):
        """Return the Bq/mL of so many decays a second, spread through the water."""
        return decays / (2 * np.pi * self.body**2 * self.half_length / 1000)

    def fields(self):
        return {
            "crystals": self.crystals(),
            "crystal_area": self.pitch * 2 * np.pi * self.radius / self.detectors,
            "max_ring_difference": self.rings - 1,
            "mu_map": WATER * self.within(),
            "pixel_size": self.pixel,
            "slice_thickness": self.pitch,
        } | {
            name: getattr(self, name)
            for name in ("energy_range", "energy_resolution", "tof_resolution", "fov_radius")
        }

    @cache  # noqa: B019 (a few small setups)
    def events(self, decays, rod=None, seed=0):
        """Return pairs of crystals, their times of flight, and how often they scattered.

        The decays fill the water, or a `rod` in it: `(x from its axis, y, radius)`.
        """
        random = np.random.default_rng(seed)
        x, y, radius = rod or (0, 0, self.body)
        disc = radius * np.sqrt(random.random(decays)) * np.exp(2j * np.pi * random.random(decays))
        z = random.uniform(-self.half_length, self.half_length, decays)
        place, way = np.stack([disc.real + x, disc.imag + y, z], 1), directions(random, decays)
        seen, *first = self._follow(place, way, random)
        both, *second = self._follow(place[seen], -way[seen], random)
        (a, path_a, turns_a), (b, path_b, turns_b) = (each[both] for each in first), second
        tof = (path_a - path_b) / LIGHT + random.normal(0, self.tof_resolution / 2.3548, len(a))
        kept = self.radius * np.abs(np.cos(np.pi * (a - b) / self.detectors)) < self.fov_radius
        return np.stack([a, b], 1)[kept], tof[kept], (turns_a + turns_b)[kept]

    def _follow(self, place, way, random):
        """Return the photons that are detected, and their crystals, paths and scatterings."""
        place, way, active = place.copy(), way.copy(), np.arange(len(place))
        energy, path, turns = np.ones(len(place)), np.zeros(len(place)), np.zeros(len(place), int)
        while len(active):
            here, ahead = place[active], way[active]
            to_end = (np.sign(ahead[:, 2]) * self.half_length - here[:, 2]) / ahead[:, 2]
            free = random.exponential(1 / attenuation(energy[active]))
            hit = free < np.minimum(to_wall(here, ahead, self.body), to_end)
            active, free = active[hit], free[hit]
            place[active] += free[:, None] * way[active]
            path[active] += free
            turns[active] += 1
            waiting = active
            while len(waiting):
                new = directions(random, len(waiting))
                cosine = (new * way[waiting]).sum(1)
                taken = random.random(len(waiting)) < klein_nishina(energy[waiting], cosine)
                done, waiting = waiting[taken], waiting[~taken]
                way[done] = new[taken]
                energy[done] /= 1 + energy[done] * (1 - cosine[taken])
            active = active[energy[active] > SOFTEST]
        place[:, 0] += self.x
        last = to_wall(place, way, self.radius)
        x, y, z = (place + last[:, None] * way).T
        ring = np.floor(z / self.pitch + self.rings / 2).astype(int)
        position = np.round(np.arctan2(y, x) / (2 * np.pi) * self.detectors).astype(int)
        kev = 511 * random.normal(energy, self.energy_resolution / 2.3548 * np.sqrt(energy))
        low, high = self.energy_range
        seen = np.flatnonzero((ring >= 0) & (ring < self.rings) & (kev > low) & (kev < high))
        crystal = ring * self.detectors + position % self.detectors
        return seen, crystal[seen], (path + last)[seen], turns[seen]
