"""Interfile PET sinograms of one segment, with STIR's keys and geometry."""

import math
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.interfile.data import read_data
from torchrecon.io.interfile.header import Header
from torchrecon.io.interfile.stated import corrected_for

AXES = {
    "tangentialcoordinate": "bins",
    "bin": "bins",
    "sinogramprojections": "bins",
    "view": "views",
    "projection": "views",
    "sinogramviews": "views",
    "axialcoordinate": "slices",
    "plane": "slices",
    "numberofsinograms": "slices",
    "segment": "segments",
    "timingpositions": "timing",
}


def pet_fields(header: Header) -> dict[str, Any]:
    """Return the fields of a `Study`."""
    sizes = _stored_axes(header)
    frames = header.count("number of time frames", 1)
    stored = read_data(header, (frames, *sizes.values()))
    order = [1 + list(sizes).index(name) for name in ("slices", "views", "bins")]
    counts = stored.transpose(0, *order)
    fields: dict[str, Any] = {
        "modality": "pet",
        "counts": counts if sizes["slices"] > 1 else counts[:, 0],
        "angles": _angles(header, sizes["views"]),
        **_bins(header, sizes["bins"]),
        **header.frame_times(frames),
        "corrected_for": corrected_for(header),
    }
    if spacing := 10 * header.number("distance between rings (cm)", 0):
        # Direct planes lie on the rings; cross planes and rebinned ones lie between them too.
        cross = header.number("maximum ring difference per segment", 0) > 0
        cross |= sizes["slices"] == 2 * header.count("number of rings", 1) - 1 > 1
        fields["slice_thickness"] = spacing / 2 if cross else spacing
    return fields


def axis_keys(header: Header) -> dict[str, str]:
    """Return the key with the size of each axis, in their stored order, the slowest first."""
    keys = {}
    for axis in range(5, 0, -1):
        if f"matrix size [{axis}]" in header:
            label = f"matrix axis label [{axis}]"
            if header.word(label) not in AXES:
                raise InputError(
                    f"'{label} := {header.text(label)}' is not supported. A sinogram's axes are "
                    "tangential coordinate, view, axial coordinate and segment."
                )
            keys[AXES[header.word(label)]] = f"matrix size [{axis}]"
    return keys


def is_arc_corrected(header: Header) -> bool:
    """Tell whether the bins are evenly spaced."""
    return "arc" in header.word("applied corrections")


def note_unstated_arc(header: Header) -> None:
    """Add a notice if bins are placed on the ring only because the header does not say."""
    if "applied corrections" not in header and "axial compression" not in header:
        header.notices.append(
            "The header has no 'applied corrections', and the bins are taken to be not "
            "arc-corrected. STIR assumes the opposite: if they are evenly spaced, add the line "
            "'applied corrections := {arc correction}'."
        )


def _stored_axes(header: Header) -> dict[str, int]:
    """Return the sizes of slices, views and bins in their stored order."""
    keys = {
        name: key for name, key in axis_keys(header).items() if name not in ("segments", "timing")
    }
    if not {"views", "bins"} <= keys.keys():
        raise InputError("A sinogram needs the axes 'view' and 'tangential coordinate'.")
    if sum(header.number(f"{end}imum ring difference per segment", 0) for end in ("min", "max")):
        raise InputError(
            "This is one oblique segment of a fully 3D sinogram. Give segment 0, or all of them."
        )
    sizes = {name: header.count(key) for name, key in keys.items()}
    return sizes if "slices" in sizes else {"slices": 1, **sizes}


def _angles(header: Header, views: int) -> np.ndarray:
    """STIR's `s = x cos(phi) + y sin(phi)` is the project's `t` at the angle `-phi`."""
    offset = math.radians(header.number("view offset (degrees)", 0))
    mashed = header.number("number of detectors per ring", 0) / (2 * views)
    if mashed > 1 and mashed.is_integer():  # a view is the sum of its neighbours
        offset += math.pi / views * (mashed - 1) / (2 * mashed)
    return -(offset + np.arange(views) * math.pi / views)


def _bins(header: Header, bins: int) -> dict[str, Any]:
    """Return each bin's `t`. The axis passes through bin `bins // 2`."""
    index = np.arange(bins) - bins // 2
    detectors = header.number("number of detectors per ring", 0)
    radius = 5 * header.number("inner ring diameter (cm)", 0)
    corrected = is_arc_corrected(header)
    if not corrected and detectors > 0 and radius > 0:
        note_unstated_arc(header)
        radius += 10 * header.number("average depth of interaction (cm)", 0)
        return {"bin_positions": radius * np.sin(index * math.pi / detectors)}
    sizes = {
        "effective central bin size (cm)": 10,
        "bin size (cm)": 10,
        "default bin size (cm)": 10,
        "scaling factor (mm/pixel) [1]": 1,
        "scale factor (mm/pixel) [1]": 1,
    }
    for key, to_mm in sizes.items():
        if header.number(key, 0) > 0:
            if not corrected:
                header.notices.append(
                    "The sinogram is not arc-corrected, and the header lacks the ring's diameter "
                    "or detectors: the bins are taken to be evenly spaced."
                )
            return {"bin_positions": index * to_mm * header.number(key)}
    return {}
