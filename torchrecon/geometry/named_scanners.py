"""Scanners known by name. docs/scanners.md says where their figures come from."""

import math
from typing import Any

from torchrecon.errors import check_choice
from torchrecon.geometry.ring_scanner import RingScanner

# A radius is the inner radius plus the mean depth of interaction.
_FIGURES: dict[str, dict[str, Any]] = {
    "mmr": {
        "rings": 64,
        "detectors": 504,
        "radius": 328 + 7,
        "ring_pitch": 4.0625,
        "gap_every": 9,
        "bins": 344,
        "span": 11,
        "max_ring_difference": 60,
        "energy_range": (430, 610),
        "energy_resolution": 0.145,
        "coincidence_window": 5859.38,
    },
    "mct": {
        "rings": 55,
        "detectors": 672,
        "radius": 421 + 7,
        "ring_pitch": 4.054,
        "gap_every": 14,
        "ring_gap_every": 14,
        "bins": 400,
        "span": 11,
        "mashing": 2,
        "max_ring_difference": 49,
        "tof_bins": 13,
        "tof_bin_width": 312.0,
        "tof_resolution": 555.0,
        "energy_range": (435, 650),
        "energy_resolution": 0.115,
        "coincidence_window": 13 * 312.0,
    },
    "vision": {
        "rings": 80,
        "detectors": 798,
        "radius": 410 + 7,
        "ring_pitch": 3.29114,
        "gap_every": 21,
        "start_angle": 0.0324,
        "bins": 520,
        "span": 19,
        "mashing": 8,
        "max_ring_difference": 79,
        "tof_bins": 33,
        "tof_bin_width": 143.231,
        "tof_resolution": 214.0,
        "energy_range": (435, 585),
        "energy_resolution": 0.09,
        "coincidence_window": 33 * 143.231,
    },
    "signa": {
        "rings": 45,
        "detectors": 448,
        "radius": 311.8 + 8.5,
        "ring_pitch": 5.56,
        "start_angle": math.radians(-5.23),
        "bins": 357,
        "span": 2,
        "max_ring_difference": 44,
        "tof_bins": 27,
        "tof_bin_width": 169.26,
        "tof_resolution": 390.0,
        "energy_range": (425, 650),
        "energy_resolution": 0.105,
        "coincidence_window": 27 * 169.26,
    },
    "small": {
        "rings": 8,
        "detectors": 96,
        "radius": 160,
        "ring_pitch": 10.0,
        "gap_every": 12,
        "bins": 57,
        "span": 3,
        "max_ring_difference": 7,
        "tof_bins": 9,
        "tof_bin_width": 300.0,
        "tof_resolution": 400.0,
        "energy_range": (430, 610),
        "energy_resolution": 0.12,
        "coincidence_window": 9 * 300.0,
    },
}

SCANNERS = tuple(_FIGURES)


def named_scanner(name: str | RingScanner) -> RingScanner:
    """Return the scanner of a name in `SCANNERS`, in any case. A `RingScanner` passes through."""
    if isinstance(name, RingScanner):
        return name
    key = check_choice("scanner", str(name).strip().lower(), SCANNERS)
    return RingScanner.cylinder(name=key, **_FIGURES[key])
