"""A PET scanner that is a stack of equal rings."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError, check_count, check_positive, check_share
from torchrecon.geometry.grid import centred_positions, finite_vector


@dataclass(frozen=True, eq=False, repr=False)
class RingScanner:
    """Copies of one ring of detector positions, stacked along z.

    Position `d` of ring `r` is crystal number `r * detectors + d`. On a circle it lies at
    `x = R sin(a)`, `y = -R cos(a)` with `a = start_angle + 2 pi d / detectors`. The ring may be any
    polygon that runs the same way round. Tables are float64 on the CPU, and lengths are in mm.

    Args:
        name: What messages call the scanner.
        ring_z: `(rings,)`, ascending. The steps may be uneven.
        ring_xy: `(detectors, 2)`: where each position detects. Their number is even.
        live: `(rings, detectors)`: false for gaps and virtual rings.
        crystal_area: In mm^2, where it is known.
        bins, span, mashing, max_ring_difference: Those of the scanner's own sinograms. By default
            they hold every pair of crystals, uncompressed.
        tof_bins, tof_bin_width: Those sinograms' number of time bins, and their width in ps.
        tof_resolution: The FWHM of a time difference in ps; None without time of flight.
        energy_range: The lowest and highest energy accepted, in keV.
        energy_resolution: The FWHM at 511 keV, as a share of that.
        coincidence_window: The full width over which randoms spread, in ps.
    """

    name: str
    ring_z: Tensor
    ring_xy: Tensor
    live: Tensor
    crystal_area: float | None = None
    bins: int | None = None
    span: int = 1
    mashing: int = 1
    max_ring_difference: int | None = None
    tof_bins: int | None = None
    tof_bin_width: float | None = None
    tof_resolution: float | None = None
    energy_range: tuple[float, float] | None = None
    energy_resolution: float | None = None
    coincidence_window: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "ring_z", finite_vector("ring_z", self.ring_z))
        object.__setattr__(self, "ring_xy", _checked_ring(self.ring_xy))
        object.__setattr__(self, "live", torch.from_numpy(np.asarray(self.live).astype(bool)))
        if (self.ring_z.diff() <= 0).any():
            raise InputError("ring_z must ascend: give the rings in order along z.")
        if self.live.shape != (self.rings, self.detectors):
            raise InputError(
                f"live must have the shape (rings, detectors), {self.rings, self.detectors}, "
                f"not {tuple(self.live.shape)}."
            )
        for name in ("crystal_area", "tof_bin_width", "tof_resolution", "coincidence_window"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        if self.energy_resolution is not None:
            check_share("energy_resolution", self.energy_resolution)
        if self.energy_range is not None:
            limits = tuple(finite_vector("energy_range", self.energy_range).tolist())
            if len(limits) != 2 or limits[0] >= limits[1]:
                raise InputError(f"energy_range must be two ascending energies, not {limits}.")
            object.__setattr__(self, "energy_range", limits)

    @classmethod
    def cylinder(
        cls,
        rings: int,
        detectors: int,
        radius: float,
        ring_pitch: float,
        *,
        gap_every: int | None = None,
        ring_gap_every: int | None = None,
        start_angle: float = 0.0,
        name: str = "cylinder",
        **figures: Any,
    ) -> RingScanner:
        """Return evenly spaced rings of evenly spaced positions, centred on the origin.

        `radius` includes the depth of interaction. The first of every `gap_every` positions is a
        gap, and the last of every `ring_gap_every` rings is virtual; both count in `detectors` and
        `rings`. `figures` are the other fields. `crystal_area` defaults to the pitches' product.
        """
        rings, detectors = check_count("rings", rings), check_count("detectors", detectors)
        radius, pitch = check_positive("radius", radius), check_positive("ring_pitch", ring_pitch)
        angles = start_angle + _even_angles(detectors)
        live = torch.ones(rings, detectors, dtype=torch.bool)
        if gap_every is not None:
            live[:, :: check_count("gap_every", gap_every, 2)] = False
        if ring_gap_every is not None:
            live[check_count("ring_gap_every", ring_gap_every, 2) - 1 :: ring_gap_every] = False
        figures.setdefault("crystal_area", pitch * 2 * math.pi * radius / detectors)
        return cls(
            name, centred_positions(rings, pitch), on_circle(angles, radius), live, **figures
        )

    @property
    def rings(self) -> int:
        """The number of rings, virtual ones included."""
        return len(self.ring_z)

    @property
    def detectors(self) -> int:
        """The number of positions in a ring, gaps included."""
        return len(self.ring_xy)

    @property
    def radius(self) -> float:
        """The positions' mean distance from the axis."""
        return mean_radius(self.ring_xy)

    @property
    def start_angle(self) -> float:
        """The angle of position 0 on the evenly spaced ring that fits best, in radians."""
        turns = angle_of(self.ring_xy) - _even_angles(self.detectors)
        return math.atan2(turns.sin().sum(), turns.cos().sum())

    @cached_property
    def positions(self) -> Tensor:
        """`(rings * detectors, 3)`: each crystal's `(x, y, z)`."""
        z = self.ring_z.repeat_interleave(self.detectors)
        return torch.column_stack([self.ring_xy.repeat(self.rings, 1), z])

    def rotated(self, angle: float) -> RingScanner:
        """Return this scanner turned about its axis, towards higher positions, in radians."""
        turned = on_circle(angle_of(self.ring_xy) + angle, self.ring_xy.norm(dim=1, keepdim=True))
        return replace(self, ring_xy=turned)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the fields that are set, as arrays for a file."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: np.asarray(value) for name, value in values.items() if value is not None}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> RingScanner:
        """Return the scanner that `to_arrays` described."""
        names = [field.name for field in fields(cls) if field.name in arrays]
        missing = [name for name in ("name", "ring_z", "ring_xy", "live") if name not in names]
        if missing:
            raise InputError(f"The stored scanner lacks {', '.join(missing)}.")
        values = {name: np.asarray(arrays[name]).tolist() for name in names}
        if isinstance(values["name"], bytes):
            values["name"] = values["name"].decode()
        return cls(**values)

    def __repr__(self) -> str:
        return f"RingScanner({self.name!r}, {self.rings} rings of {self.detectors} positions)"


def on_circle(angles: Tensor, radius: float | Tensor) -> Tensor:
    """Return the `(..., 2)` points at these angles, which start at -y and turn towards +x."""
    return radius * torch.stack([angles.sin(), -angles.cos()], dim=-1)


def angle_of(xy: Tensor) -> Tensor:
    """Return the angles of `(..., 2)` points, as `on_circle` counts them."""
    return torch.atan2(xy[..., 0], -xy[..., 1])


def mean_radius(points: Tensor) -> float:
    """Return how far `(points, 2 or 3)` lie from the axis, on average."""
    return float(points[:, :2].norm(dim=1).mean())


def _even_angles(count: int) -> Tensor:
    return torch.arange(count, dtype=torch.float64) * (2 * math.pi / count)


def _checked_ring(ring_xy: Any) -> Tensor:
    xy = torch.from_numpy(np.asarray(ring_xy).astype(np.float64))
    if xy.ndim != 2 or xy.shape[1] != 2 or not xy.isfinite().all():
        raise InputError("ring_xy must be finite numbers of the shape (detectors, 2).")
    if len(xy) < 4 or len(xy) % 2:
        raise InputError(
            f"A ring needs an even number of positions, at least 4, not {len(xy)}. "
            "Add a position that is not live to an odd ring."
        )
    steps = (angle_of(xy.roll(-1, 0)) - angle_of(xy)) % (2 * math.pi)
    if (steps == 0).any() or steps.sum() > 3 * math.pi:
        raise InputError("ring_xy must run once round the axis, in order from -y towards +x.")
    return xy
