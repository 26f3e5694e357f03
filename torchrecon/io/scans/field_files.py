"""A field of a study that is given as a file of its own, as in `study.NAME=FILE`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchrecon.errors import InputError
from torchrecon.io.arrays.containers import (
    find_variable,
    format_of,
    is_container,
    open_variables,
    require_variable,
)
from torchrecon.io.arrays.system_matrix import with_sparse_matrices
from torchrecon.io.arrays.variables import Variables, describe
from torchrecon.io.files import reading
from torchrecon.io.images.reading import is_image, read_bare_image, read_image
from torchrecon.io.interfile.siemens_normalisation import read_normalisation
from torchrecon.io.position import LPS_TO_RAS, centre_of, spelled
from torchrecon.io.scans.camera_files import is_camera_file, read_camera_file
from torchrecon.io.scans.ct import read_ct
from torchrecon.io.scans.fields import BOOKKEEPING
from torchrecon.io.scans.nifti_scan import read_nifti_array
from torchrecon.io.tables.blood import read_blood
from torchrecon.io.tables.frame_files import read_frames
from torchrecon.io.tables.motion import read_motion
from torchrecon.io.tables.number_lists import heading_unit, read_numbers
from torchrecon.io.units import activity_factor, is_concentration, is_time, seconds_per
from torchrecon.io.volume import Volume

PER_BIN = ("counts", "factors", "background")
IMAGE_FIELDS = ("mu_map", "labels", "truth", "anatomy", "ct")
_BLOOD_FIELDS = ("blood_time", "plasma", "blood")
_FRAME_FIELDS = ("frame_start", "frame_duration")
_TIME_FIELDS = (*_FRAME_FIELDS, "blood_time", "view_start", "view_duration")


def read_field(
    name: str, source: str | Path, units: str | None, scan: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Return a field from `FILE` or `FILE:VARIABLE`, and any that the file gives with it.

    An image file gives a `Volume`. Blood is converted to `units`. The fields of the `scan` choose
    among the CTs of a folder.
    """
    file, variable = split_source(source)
    if not Path(file).suffix and not Path(file).exists():
        raise InputError(
            f"{name}={source} is not a number, a variable of the scan or a file that exists. "
            'Write numbers without their unit, and a list as "NAME=[1,2]".'
        )
    with reading(file) as path:
        if name == "normalisation":
            normalisation, notices = read_normalisation(path)
            return {name: normalisation, "notices": notices}
        if name == "motion":
            return dict(zip((name, "notices"), read_motion(path), strict=True))
        kind = format_of(path)
        if name == "ct" and not is_container(kind):
            return {name: read_ct(path, scan or {})}
        if name == "patient_origin" and not is_container(kind) and is_image(path):
            return _origin_of(read_bare_image(path))
        if is_container(kind):
            with open_variables(path) as listed:
                return {name: _pick(with_sparse_matrices(listed), name, variable)}
        if kind is None and not (name in IMAGE_FIELDS and is_image(path)):
            return _from_text(path, name, units)
        if name in IMAGE_FIELDS:
            return {name: read_image(path)}
        if kind == "nifti" and name in PER_BIN:
            notice = f"{name} is read as it is stored, with NIfTI's first axis last."
            return {name: read_nifti_array(path)[0].T, "notices": [notice]}
        if is_camera_file(path) and name in PER_BIN:
            other = read_camera_file(path)
            return {name: other["counts"], "notices": [f"{name}: {n}" for n in other["notices"]]}
        raise InputError(f"{name} cannot be read from an image. Use .npy, .npz, .h5 or .mat.")


def split_source(source: str | Path) -> tuple[str, str | None]:
    """Return the two parts of `FILE:PART`, or a plain file and None."""
    file, _, part = str(source).rpartition(":")
    return (
        (file, part) if not Path(source).exists() and Path(file).is_file() else (str(source), None)
    )


def _origin_of(image: Volume) -> dict[str, Any]:
    """Return the middle of an image that is centred on the scanner, such as the scanner's own."""
    if image.affine is None or image.space == "gantry":
        raise InputError("This image has no position in the patient. Give DICOM or NIfTI.")
    origin = LPS_TO_RAS * centre_of(image.grid_affine, image.data.shape)
    found = {"patient_origin": origin, "notices": [f"patient_origin is {spelled(origin)}."]}
    frame = image.identity.get("FrameOfReferenceUID")
    return found | ({"frame_of_reference": frame} if frame else {})


def _pick(variables: Variables, name: str, variable: str | None) -> Any:
    if variable is not None:
        path = require_variable(variables, variable)
    else:
        candidates = [path for path in variables if path not in BOOKKEEPING]
        sparse = [path for path in candidates if variables[path].entries is not None]
        candidates = sparse if name == "system" and sparse else candidates
        only = candidates[0] if len(candidates) == 1 else ""
        path = find_variable(variables, name) or only
    if not path:
        raise InputError(
            f"There is no variable {name}; the file holds {describe(variables)}. "
            f"Name one: study.{name}=FILE:VARIABLE."
        )
    return variables[path].read(path)


def _from_text(path: Path, name: str, units: str | None) -> dict[str, Any]:
    """Return all the fields of a blood or frame table, or the one of a bare list."""
    try:
        if name in _BLOOD_FIELDS:
            blood, notices = read_blood(path, units)
            curves = blood.time, blood.plasma, blood.whole_blood
            return dict(zip(_BLOOD_FIELDS, curves, strict=True), notices=notices)
        if name in _FRAME_FIELDS:
            frames, notices = read_frames(path)
            return {
                "frame_start": frames.start,
                "frame_duration": frames.duration,
                "notices": notices,
            }
    except InputError:
        if not _is_list(path):
            raise
    return _from_list(path, name, units)


def _is_list(path: Path) -> bool:
    try:
        return 1 in read_numbers(path).shape
    except InputError:
        return False


def _from_list(path: Path, name: str, units: str | None) -> dict[str, Any]:
    """Return bare numbers. Times and blood are converted from the unit in their heading."""
    values, unit = read_numbers(path), heading_unit(path) or ""
    factor, target = 1.0, units
    if name in _TIME_FIELDS and is_time(unit):
        factor, target = seconds_per(unit), "s"
    elif name in ("plasma", "blood") and is_concentration(unit):
        factor = activity_factor(unit, units)
    notices = [f"{name} was converted from {unit} to {target}."] if factor != 1 else []
    return {name: factor * values, "notices": notices}
