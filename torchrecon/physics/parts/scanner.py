"""The geometry of a fully 3D PET scanner."""

import math
from dataclasses import InitVar, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError, check_share
from torchrecon.geometry.named_scanners import SCANNERS, named_scanner
from torchrecon.geometry.recognition import recognise_rings
from torchrecon.geometry.ring_scanner import RingScanner
from torchrecon.physics.coincidences.detectors import Detectors, RingDetectors, TableDetectors
from torchrecon.physics.coincidences.image_grid import ImageGrid
from torchrecon.physics.conversion import (
    as_length,
    as_number,
    as_sizes,
    as_tensor,
    as_vector,
)
from torchrecon.physics.parts.base import Geometry

# The default grid doubles the scanner's own pixel until no more than these cover the field.
_MOST_PIXELS = 200
# In mm: no scanner's crystals lie nearer to its axis, as they would in cm or m.
_LEAST_RADIUS = 10
_SIZES = ("pixel_size", "slice_thickness")


@dataclass(eq=False, repr=False, kw_only=True)
class ScannerGeometry(Geometry):
    """Crystals about the z axis, what they can measure, and an image of several slices.

    Attributes:
        detectors: The crystals and their recorded pairs.
    """

    scanner: RingScanner | str | None = None
    crystals: Tensor | None = None
    fov_radius: float | None = None
    max_ring_difference: int | None = None
    tof_resolution: float | None = None
    coincidence_window: float | None = None
    energy_range: tuple[float, float] | None = None
    energy_resolution: float | None = None
    image_offset: tuple[float, float, float] | None = None
    mu_map: InitVar[Any] = None

    @property
    def grid(self) -> ImageGrid:
        """The image grid, with its place in the scanner."""
        return ImageGrid(self.grid_shape, self.voxel_size, self.image_offset or (0.0, 0.0, 0.0))

    @property
    def pitch(self) -> tuple[float, float]:
        """The distance between neighbouring crystals, round a ring and along the axis."""
        if self._rings is not None:
            around = 2 * math.pi * self._rings.radius / self._rings.detectors
            steps = self._rings.ring_z.diff()
            return around, float(steps.median()) if len(steps) else around
        from scipy.spatial import KDTree

        points = self.detectors.positions.numpy()
        return (float(np.median(KDTree(points).query(points, 2)[0][:, 1])),) * 2

    @property
    def recorded(self) -> Detectors:
        """The `detectors`, without any pair for which the data have no place."""
        return self.detectors

    def _find_rings(self, rings: RingScanner | None) -> None:
        """Check the crystals. `rings` is the scanner that they are known to make up, if any."""
        if self.scanner is not None and not isinstance(self.scanner, RingScanner):
            self.scanner = str(np.ravel(self.scanner)[0]).strip().lower()
        self._rings, self._number = rings, None
        if self.crystals is None:
            if rings is None and self.scanner is None:
                raise InputError(
                    "The events need their scanner: give crystals, the (x, y, z) of each in mm, "
                    "or name it, as in study.scanner=mmr."
                )
            self._rings = rings or named_scanner(self.scanner or "")
            return
        table = as_tensor("crystals", self.crystals, torch.empty(0, dtype=torch.float64))
        if table.ndim != 2 or table.shape[1] != 3 or len(table) < 2:
            raise InputError(f"crystals must be (crystals, 3), not {tuple(table.shape)}.")
        nearest = float(table[:, :2].norm(dim=1).min())
        if nearest < _LEAST_RADIUS:
            raise InputError(
                f"A crystal lies {nearest:.3g} mm from the z axis. Give crystals as (x, y, z) in "
                "mm, with z along the scanner's axis."
            )
        self.crystals = table
        self._rings, self._number = recognise_rings(table) or (None, None)
        if self.scanner is not None and not _has_crystals(self.scanner, len(table)):
            name = getattr(self.scanner, "name", self.scanner)
            self.notices.append(f"No known scanner {name} has these crystals: the name is ignored.")
            self.scanner = None

    def _check_numbers(self) -> None:
        known = None if self.scanner is None else named_scanner(self.scanner)
        known = known or self._rings
        for name in ("tof_resolution", "coincidence_window", "energy_range", "energy_resolution"):
            if getattr(self, name) is None:
                setattr(self, name, getattr(known, name, None))
        for name, unit in (("tof_resolution", "ps"), ("coincidence_window", "ps")):
            if getattr(self, name) is not None:
                setattr(self, name, as_number(name, getattr(self, name), unit))
                if getattr(self, name) < 10:
                    raise InputError(f"{name} is {getattr(self, name):g}. Give it in ps, not ns.")
        if self.fov_radius is not None:
            self.fov_radius = as_length("fov_radius", self.fov_radius)
        if self.max_ring_difference is not None:
            most = as_sizes("max_ring_difference", self.max_ring_difference, 1, least=0)
            (self.max_ring_difference,) = most
        if self.image_offset is not None:
            x, y, z = as_vector("image_offset", self.image_offset, 3, "of x, y and z").tolist()
            self.image_offset = x, y, z
        if self.energy_resolution is not None:
            share = as_number("energy_resolution", self.energy_resolution, "shares of 511 keV")
            self.energy_resolution = check_share("energy_resolution", share)
        if self.energy_range is not None:
            low, high = as_vector("energy_range", self.energy_range, 2, "end of it").tolist()
            if not 10 < low < 511 < high:
                raise InputError(f"energy_range must be in keV about 511, not {low:g} to {high:g}.")
            self.energy_range = low, high

    def _detectors(self) -> Detectors:
        limits = self.fov_radius, self.max_ring_difference
        if self._rings is not None:
            return RingDetectors(self._rings, self._number, *limits)
        assert self.crystals is not None
        return TableDetectors(self.crystals, *limits)

    def _fill_grid(self, detectors: Detectors, mu_map: Any) -> None:
        """Cover the field of view, or take the shape of a `mu_map` whose pixel size is known."""
        self.detectors = detectors
        self._check_given_grid()
        given = tuple(getattr(mu_map, "shape", None) or np.shape(mu_map))
        if len(given) == 3 and self.pixel_size is not None:
            self.image_shape = self.image_shape or (given[1], given[2])
            self.slices = self.slices or (given[0] if self.slice_thickness else None)
        unsized = [name for name in _SIZES if getattr(self, name) is None]
        if unsized or None in (self.image_shape, self.slices):
            self._cover_field()
        if unsized and given:
            self._check_guess(given, " and ".join(unsized))
        x, y, z = self.grid.centres()
        low, high = detectors.positions[:, 2].aminmax()
        beside = math.hypot(x.abs().min(), y.abs().min()) > detectors.fov_radius + self.pixel_size
        if beside or z[0] - self.slice_thickness > high or z[-1] + self.slice_thickness < low:
            raise InputError(
                f"The image lies outside the field of view, which runs from z = {low:g} to "
                f"{high:g} mm. Move it with image_offset."
            )

    def _check_guess(self, shape: tuple[int, ...], unsized: str) -> None:
        """The grid's voxels are also those of `mu_map`, whose size no default can know."""
        if math.prod(shape) != math.prod(self.grid_shape):
            raise InputError(f"mu_map has shape {shape}, but no size in mm. Give its {unsized}.")
        self.notices.append(
            f"mu_map is taken to have the default {unsized}. If not, the attenuation is wrong."
        )

    def _cover_field(self) -> None:
        (around, along), (x, y, z) = self.pitch, self.image_offset or (0.0, 0.0, 0.0)
        width = 2 * (self.detectors.fov_radius + max(abs(x), abs(y))) + around
        pixel = around / 2 * math.ceil(width / (around / 2) / _MOST_PIXELS)
        self._cover(width, pixel, "the field of view")
        length = 2 * float((self.detectors.positions[:, 2] - z).abs().max()) + along / 2
        if self.slice_thickness is None:
            self.slice_thickness = length / self.slices if self.slices else along / 2
            self.notices.append(f"No slice_thickness was given: {self.slice_thickness:.4g} mm.")
        if self.slices is None:
            self.slices = math.ceil(length / self.slice_thickness - 1e-3)
            self.notices.append(f"No slices were given: {self.slices} cover the scanner.")


def _has_crystals(scanner: RingScanner | str, count: int) -> bool:
    """Tell whether a scanner is known, and has so many crystals with or without its gaps."""
    if isinstance(scanner, str) and scanner not in SCANNERS:
        return False
    live = named_scanner(scanner).live
    return count in (live.numel(), int(live.sum()))
