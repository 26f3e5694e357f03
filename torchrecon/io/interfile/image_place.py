"""Where an Interfile image lies in the gantry, and how the patient lies in it."""

from typing import Any

import numpy as np

from torchrecon.geometry.patient import GANTRY_AXES
from torchrecon.io.interfile.acquisition import patient_position
from torchrecon.io.interfile.header import Header
from torchrecon.io.interfile.stated import note_position
from torchrecon.io.volume import centred_affine

_NOT_APPLIED = (
    "start horizontal bed position (mm)",
    "start vertical bed position (mm)",
    "gantry tilt angle (degrees)",
    *(f"gantry offset {turn} (degrees)" for turn in ("pitch", "yaw", "roll")),
    *(f"{key} (mm) [{axis}]" for key in ("gantry offset", "origin") for axis in (1, 2, 3)),
)


def place_fields(header: Header, shape: tuple[int, ...], spacing: np.ndarray) -> dict[str, Any]:
    """Return the affine and identity of a `Volume`. Both arguments go slices, rows, columns."""
    stated = header.word("patient orientation")
    position = stated.upper() if stated.upper() in GANTRY_AXES else None
    # Only Siemens' form of the key fixes the direction of the slices, as its writers are one.
    axes = GANTRY_AXES[position] if position else "LPS"
    if position is None:
        note_position(header)
        position = patient_position(header)
    if unused := [f"'{key}'" for key in _NOT_APPLIED if header.number(key, 0)]:
        header.notices.append(f"The image is placed in the gantry without {', '.join(unused)}.")
    cosines = header.numbers("image orientation") if "image orientation" in header else None
    if cosines and not np.allclose(cosines, [1, 0, 0, 0, 1, 0]):
        header.notices.append(
            "'image orientation' is unusual, and is not applied. Check the image."
        )
    identity = {
        "PatientName": header.text("patient name", ""),
        "PatientID": header.text("patient ID", ""),
        "StudyID": header.text("study ID", ""),
        "PatientPosition": position,
    }
    fields: dict[str, Any] = {"identity": {key: value for key, value in identity.items() if value}}
    centre = _centre(header, np.array(shape[::-1]), spacing[::-1])
    if centre is None and axes == "LPS":
        return fields
    affine = centred_affine(shape[::-1], abs(spacing[::-1]), axes)
    affine[:3, 3] += 0 if centre is None else np.sign(affine[:3, :3]) @ centre
    return fields | {"affine": affine, "space": "gantry", "as_stored": axes != "LPS"}


def _centre(header: Header, sizes: np.ndarray, steps: np.ndarray) -> np.ndarray | None:
    """Return the image's middle as (x, y, z) in mm from the gantry's, if the header places it."""
    keys = [f"first pixel offset (mm) [{axis}]" for axis in (1, 2, 3)]
    if not any(key in header for key in keys):
        return None
    half = steps * (sizes - 1) / 2
    offsets = np.array([header.number(key, np.nan) for key in keys])
    dialect = header.word("version of keys")
    # CASToR writes the offset of the middle. STIR does so along z, where it counts from its first
    # ring and its projectors centre the planes.
    of_middle = np.full(3, "castor" in dialect or ("stir" not in dialect and not offsets[:2].any()))
    of_middle[2] |= "stir" in dialect or abs(offsets[2]) <= abs(offsets[2] + half[2])
    return np.nan_to_num(np.where(of_middle, offsets, offsets + half))
