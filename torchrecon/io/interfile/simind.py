"""What SIMIND adds to Interfile. It keeps its keys in comments, and once wrote lengths in cm."""

import re
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.files import naming, reading
from torchrecon.io.interfile.data import read_data
from torchrecon.io.interfile.header import Header
from torchrecon.io.tables.number_lists import read_numbers
from torchrecon.io.volume import Volume
from torchrecon.physics.materials import water_attenuation

DENSITY = "mg/cm3"
_COLLIMATOR = {
    "hole_diameter": "Collimator hole diameter",
    "hole_length": "Collimator thickness",
    "intrinsic_resolution": "Intrinsic FWHM for the camera",
}
_FIRST_VERSION_IN_MM = 8


def camera_fields(header: Header, window: tuple[float, float] | None) -> dict[str, Any]:
    """Return the `photopeak`, and the collimator's sizes in mm, where the comments have them."""
    keys = header.with_comments()
    sizes = {name: keys.number_or(key, 0) for name, key in _COLLIMATOR.items()}
    scale = _mm_per_unit(keys, sizes["hole_length"], most_cm=10)
    fields = {name: scale * size for name, size in sizes.items() if size > 0}
    if not {"hole_diameter", "hole_length"} <= fields.keys():
        fields = {}
    energy = _photon_energy(keys)
    if energy and (window is None or window[0] <= energy <= window[1]):
        fields["photopeak"] = energy
    bins = header.count("matrix size [1]")
    if abs((centre := keys.number_or("centre of rotation", bins / 2 + 1)) - bins / 2 - 1) > 1:
        header.notices.append(
            f"The centre of rotation is at bin {centre:g} of {bins}. It is not corrected for."
        )
    return fields


def radii(header: Header, views: int) -> np.ndarray | None:
    """Return each view's radius in mm: from the orbit file, which is in cm, or the header."""
    keys = header.with_comments()
    name = PureWindowsPath(keys.text("Non-Uniform Orbit File", "")).name
    if keys.word("orbit").replace("-", "") == "noncircular":
        file = header.path.with_name(name) if name else header.path.with_suffix(".cor")
        if not file.is_file():
            header.notices.append(
                f"No radius was read: the orbit is non-circular, and {file.name} is not beside "
                "the header. A blur needs it."
            )
            return None
        with naming(file):
            table = read_numbers(file)
            found = table.ravel() if len(table) == 1 else table[:, 0]
            if len(found) != views:
                raise InputError(f"It has {len(found)} radii for {views} projections.")
        return found * (10 if found.max() < 100 else 1)
    radius = keys.number("radius", 0)
    return np.full(views, radius * _mm_per_unit(keys, radius, most_cm=60)) if radius else None


def _photon_energy(keys: Header) -> float:
    """Return keV, or 0. A minus sign marks a whole spectrum around that energy."""
    return abs(keys.number_or("SIMIND: Photon Energy", 0))


def _mm_per_unit(keys: Header, length: float, most_cm: float) -> float:
    """Return 10 for a length in cm, by the version. Without one, by what the length can be."""
    version = re.search(r"\d+", keys.text("program version", ""))
    if version:
        return 10 if int(version[0]) < _FIRST_VERSION_IN_MM and length < 2 * most_cm else 1
    if 0 < length < most_cm:
        keys.notices.append("The header has no program version: its lengths are taken to be in cm.")
    return 10 if length < most_cm else 1


def is_map(header: Header) -> bool:
    """Tell whether this is the header of SIMIND's density or attenuation map."""
    named = header.text("name of data file", "").lower().endswith(".ict")
    return named or header.path.suffix.lower() == ".hct"


def read_map(header: Header) -> Volume:
    """Read the map that SIMIND aligns with its projections, in mg/cm3 or in 1/cm."""
    keys = header.with_comments()
    counts = "matrix size [3]", "number of slices", "total number of images"
    slices = keys.count(next((key for key in counts if key in keys), "number of projections"))
    plane = keys.count("matrix size [2]"), keys.count("matrix size [1]")
    data = read_data(header, (1, slices, *plane))[0]
    width = keys.number("scaling factor (mm/pixel) [1]")
    height = keys.number("scaling factor (mm/pixel) [2]", width)
    thickness = keys.number("CT spacing between slices", 0) or abs(height)
    thickness = keys.number("scaling factor (mm/pixel) [3]", thickness)
    unit = keys.word("units of data (ECT)")
    says_mu, says_density = re.match(r"mu|cm-1|1/cm", unit), re.search("g/c|dens", unit)
    is_mu = says_mu or (not says_density and data.dtype.kind == "f" and data.max() < 10)
    if not (says_mu or says_density):
        kind = "attenuation in 1/cm" if is_mu else f"density in {DENSITY}"
        header.notices.append(f"The header names no unit: by its values, the map is {kind}.")
    if height > 0:
        header.notices.append(
            "SIMIND does not record whether it wrote the map for CASToR, with the rows reversed. "
            "If it did, put a minus sign before 'scaling factor (mm/pixel) [2]'."
        )
    # The first slice is the one nearest to the head.
    data = data[::-1, :: int(np.sign(height)) or 1]
    return Volume(
        np.ascontiguousarray(data, np.float32),
        (thickness, abs(height), width),
        units="1/cm" if is_mu else DENSITY,
        notices=tuple(header.notices),
    )


def as_attenuation(density: Volume, path: Path, photopeak: float | None) -> Volume:
    """Return a density map as water of that density, at `photopeak` keV or else the header's."""
    with reading(path) as file:
        keys = Header(file).with_comments()
        energy = photopeak or _photon_energy(keys)
        if not energy:
            raise InputError(
                "This is a map of density. To turn it into attenuation, give the photons' energy "
                "in keV, such as study.photopeak=140.5."
            )
    notice = f"Density was turned into the attenuation of water at {energy:g} keV."
    return replace(
        density,
        data=density.data * np.float32(water_attenuation(energy) / 1000),
        units="1/mm",
        notices=(*density.notices, notice),
    )
