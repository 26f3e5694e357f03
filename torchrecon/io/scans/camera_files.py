"""Scans in a scanner's own format: Interfile, DICOM NM or Siemens' sinograms."""

from pathlib import Path
from typing import Any

from torchrecon.errors import InputError
from torchrecon.geometry.patient import GANTRY_AXES
from torchrecon.io.arrays.containers import format_of
from torchrecon.io.files import reading
from torchrecon.io.interfile.reading import read_interfile_scan
from torchrecon.io.interfile.siemens_files import siemens_kind
from torchrecon.io.interfile.siemens_sinogram import is_siemens_3d, read_siemens_sinogram

_COLLIMATOR = ("hole_diameter", "hole_length", "intrinsic_resolution")
_NO_SINOGRAMS = {
    "list mode": "This is list mode, not a sinogram. Give it as scan=FILE.",
    "normalisation": "This is a normalisation. Give it beside a scan, as study.normalisation=FILE.",
}


def is_camera_file(path: Path) -> bool:
    """Tell whether a file is Interfile, DICOM or one of Siemens' raw files."""
    return path.is_file() and (
        format_of(path) in ("interfile", "dicom") or bool(siemens_kind(path))
    )


def read_camera_file(path: str | Path, energy_window: int | None = None) -> dict[str, Any]:
    """Return the fields of a `Study`. Those of SPECT come with their `frame_order`."""
    with reading(path) as file:
        kind = siemens_kind(file)
        if kind in _NO_SINOGRAMS:
            raise InputError(_NO_SINOGRAMS[kind])
        if kind and is_siemens_3d(file):
            return read_siemens_sinogram(file)
        if format_of(file) == "interfile":
            return read_interfile_scan(file, energy_window)
    from torchrecon.io.dicom.nm import read_dicom_nm  # pydicom is slow to import

    return read_dicom_nm(path, energy_window)


def as_asked(scan: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Leave out of a camera's fields what the overrides outdate or do not ask for.

    The file's collimator is used with `blur="auto"`, or beside a size that is given. Return the
    overrides without that word.
    """
    position = str(overrides.get("patient_position")).strip().upper()
    if position in GANTRY_AXES and "frame_order" in scan and scan["frame_order"].in_patient_axes:
        raise InputError(
            f"The slices of this scan run to the head already, so patient_position={position} "
            "would turn them twice. Remove it, or name the axes, as in study.patient_position=RAS."
        )
    blur = overrides.get("blur")
    is_auto = isinstance(blur, str) and blur == "auto"
    asked = is_auto or any(overrides.get(name) is not None for name in _COLLIMATOR)
    if is_auto and "hole_diameter" not in scan | overrides:
        raise InputError(
            "blur=auto needs the collimator's sizes, which this file does not have. Give "
            "study.hole_diameter and study.hole_length in mm."
        )
    if "frame_order" in scan and "view_duration" in overrides:
        scan.pop("frame_duration", None)
    if "hole_diameter" in scan and not asked and ("frame_order" in scan or "blur" in overrides):
        scan |= dict.fromkeys(_COLLIMATOR)
        if "blur" not in overrides:
            scan["notices"].append(
                "The file has the collimator's sizes. Give study.blur=auto to model its blur."
            )
    return overrides | {"blur": None} if is_auto else overrides
