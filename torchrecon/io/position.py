"""Where a scan's image lies in the patient. Every writer and every resampling takes it from here.

The functions take a study's fields, or those that a result has kept of them.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from nibabel import affines

from torchrecon.geometry.patient import GANTRY_AXES, patient_axes
from torchrecon.io.volume import centred_affine
from torchrecon.physics.conversion import as_vector

POSITION_FIELDS = ("image_offset", "patient_origin", "patient_position", "frame_of_reference")
LPS_TO_RAS = np.array([-1.0, -1.0, 1.0])


def scanner_to_patient(fields: Mapping[str, Any]) -> np.ndarray:
    """Return the affine from the scanner's `(x, y, z)` to the patient's RAS+, both in mm."""
    affine = centred_affine((1, 1, 1), (1, 1, 1), patient_axes(fields.get("patient_position")))
    affine[:3, 3] = LPS_TO_RAS * _point(fields, "patient_origin")
    return affine


def grid_to_scanner(shape: Sequence[int], fields: Mapping[str, Any]) -> np.ndarray:
    """Return the affine from `(col, row, slice)` to the scanner, for `(slices, rows, cols)`."""
    steps = np.array([fields["pixel_size"], fields["pixel_size"], fields["slice_thickness"]], float)
    corner = _point(fields, "image_offset") - steps * (np.array(shape[::-1]) - 1) / 2
    return affines.from_matvec(np.diag(steps), corner)


def position_of(shape: Sequence[int], fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of a `Volume` that place an image of `(slices, rows, cols)`.

    Its array stays on the scanner's axes, and `Volume.grid_affine` leads from it to the patient.
    """
    if all(fields.get(name) is None for name in POSITION_FIELDS):
        return {}
    position = fields.get("patient_position")
    identity = {
        "PatientPosition": position if position in GANTRY_AXES else None,
        "FrameOfReferenceUID": fields.get("frame_of_reference"),
    }
    return {
        "affine": scanner_to_patient(fields) @ grid_to_scanner(shape, fields),
        "as_stored": True,
        "identity": {key: value for key, value in identity.items() if value},
    }


def centre_of(affine: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Return where an affine puts the middle of `(..., slices, rows, cols)`."""
    return affines.apply_affine(affine, (np.array(shape[:-4:-1]) - 1) / 2)


def spelled(point: np.ndarray) -> str:
    """Return a point as an option takes it."""
    return f"[{','.join(f'{round(each, 1) + 0:g}' for each in point.tolist())}]"


def _point(fields: Mapping[str, Any], name: str) -> np.ndarray:
    given = fields.get(name)
    return np.zeros(3) if given is None else as_vector(name, given, 3, "of x, y, z").numpy()
