"""`torchrecon info`: what is read from a file, and what is assumed."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

from torchrecon import io
from torchrecon.cli import console
from torchrecon.cli.info_3d import fields_3d
from torchrecon.cli.scans import study_of
from torchrecon.errors import InputError
from torchrecon.io.arrays.containers import format_of, is_container, open_variables
from torchrecon.io.arrays.hdf5 import as_numpy
from torchrecon.io.arrays.variables import describe
from torchrecon.io.files import reading
from torchrecon.io.images.reading import is_image
from torchrecon.io.interfile.siemens_files import siemens_kind
from torchrecon.io.interfile.siemens_normalisation import read_normalisation
from torchrecon.io.listmode.reading import list_mode_format
from torchrecon.io.scans.camera_files import is_camera_file
from torchrecon.physics.kinds.scanner import ScannerScan
from torchrecon.solvers.memory import estimate_memory
from torchrecon.solvers.methods import methods_for

Description = tuple[str, dict[str, Any], Sequence[str]]
_FIELDS_IN = {
    "mm": (
        "bin_size bin_positions pixel_size slice_thickness voxel_size row_size resolution radius "
        "pinhole_distance pinhole_diameter hole_diameter hole_length intrinsic_resolution "
        "fov_radius image_offset patient_origin"
    ),
    "s": (
        "frame_start frame_duration view_start view_duration slice_start blood_time half_life "
        "injection"
    ),
    "ps": "event_tof tof_resolution coincidence_window",
    "keV": "energy_range photopeak scatter_ranges",
    "mm^2": "crystal_area",
    "1/mm": "mu_map",
    "radians": "angles",
    "GB with OSEM": "memory",
}
_UNITS = {name: unit for unit, names in _FIELDS_IN.items() for name in names.split()}


def run(config: DictConfig) -> None:
    """Print the contents of a scan, an image, a result or a table."""
    if config.scan is None:
        raise InputError("Name the file: torchrecon info FILE.")
    with reading(str(config.scan)) as path:
        kind, fields, notices = _describe(path, config)
    known = {name: value for name, value in fields.items() if value is not None}
    width = max(map(len, known)) + 2
    lines = [f"  {k:<{width}}{_summary(v)} {_UNITS.get(k, '')}".rstrip() for k, v in known.items()]
    assumed = [f"  {notice}" for notice in notices] or ["  nothing"]
    console.say("\n".join([f"{path}: {kind}", "Read:", *lines, "Assumed or noticed:", *assumed]))


def _describe(path: Path, config: DictConfig) -> Description:
    is_raw = config.raw_shape is not None or config.raw_dtype is not None
    if not is_raw and (list_mode := list_mode_format(path)):
        kind, fields, notices = _scan(path, config)
        return f"{kind} ({list_mode.name})", fields, notices
    if not is_raw and siemens_kind(path) == "normalisation":
        return _normalisation(path)
    if not is_raw and config.axes is None and is_image(path):
        volume = io.read_image(path)
        return "an image, as ([frames,] slices, rows, cols)", _image_fields(volume), volume.notices
    if not is_raw and format_of(path) is None and not is_camera_file(path):
        return _table(path, config)
    try:
        return _scan(path, config)
    except InputError as error:
        if "no variable counts" in str(error):  # a .mat file may hold a table instead
            for reader in (_curves, _blood):
                with suppress(InputError):
                    return reader(path)
        raise


def _image_fields(volume: io.Volume) -> dict[str, Any]:
    names = ("data", "voxel_size", "frame_start", "frame_duration", "slice_start", "units")
    return {name: getattr(volume, name) for name in names} | {
        "decay": volume.decay.describe(),
        "half_life": volume.decay.half_life,
        "injection": volume.decay.injection,
        "space": None if volume.affine is None else volume.space,
        "not applied": ", ".join(k for k, v in volume.applied.items() if v == "not applied")
        or None,
    }


def _scan(path: Path, config: DictConfig) -> Description:
    try:
        study = study_of(config, allow_negative=True)
    except InputError as error:
        if not is_container(format_of(path)) or "the file holds" in str(error):
            raise
        with open_variables(path) as variables:
            raise InputError(f"{error}\nThe file holds {describe(variables)}.") from None
    if isinstance(study.parts, ScannerScan):
        kind = "a list-mode PET scan" if study.layout is None else "a fully 3D PET sinogram"
        fields = fields_3d(study, study.parts)
    else:
        kind, fields = f"a {study.modality.upper()} scan", study.fields()
        fields["total counts"] = f"{float(study.counts.double().sum()):,.0f}"
        fields["dead bins"] = f"{float((study.factors == 0).float().mean()):.1%}"
    fields |= {"notices": None, "system": study.system and type(study.system).__name__}
    fields["methods"] = " ".join(methods_for(study))
    fields["memory"] = float(f"{estimate_memory(study, {'name': 'osem'}) / 1e9:.2g}")
    return kind, fields, study.notices


def _normalisation(path: Path) -> Description:
    normalisation, notices = read_normalisation(path)
    parts = {name: getattr(normalisation, name) for name in normalisation.components}
    fields = {"scanner": normalisation.layout.scanner.name} | parts
    return "a Siemens normalisation, for study.normalisation=", fields, notices


def _table(path: Path, config: DictConfig) -> Description:
    """Describe a file of no known binary format as the first thing that it can be read as."""
    if path.suffix.lower() in (".json", ".fdef", ".acqtimes"):
        return _frames(path)
    readers: dict[str, Callable[[Path], Description]] = {
        "region curves": _curves,
        "blood": _blood,
        "frame times": _frames,
        "a scan": partial(_scan, config=config),
    }
    failures = defaultdict(list)
    for name, reader in readers.items():
        try:
            return reader(path)
        except InputError as error:
            failures[str(error).removeprefix(str(path)).lstrip(":, ")].append(name)
    lines = [f"As {' or '.join(names)}: {cause}" for cause, names in failures.items()]
    raise InputError("\n".join([f"{path} cannot be read.", *lines]))


def _curves(path: Path) -> Description:
    curves = io.read_curves(path)
    fields = {"regions": ", ".join(curves.names), "values": curves.values, "units": curves.units}
    return "region curves", fields | _times(curves.frames), curves.notices


def _blood(path: Path) -> Description:
    blood, notices = io.read_blood(path)
    fields = {"blood_time": blood.time, "plasma": blood.plasma, "blood": blood.whole_blood}
    return "blood samples", fields | {"units": blood.units}, notices


def _frames(path: Path) -> Description:
    frames, notices = io.read_frames(path)
    return "frame times", _times(frames), notices


def _times(frames: Any) -> dict[str, Any]:
    return {"frame_start": frames.start, "frame_duration": frames.duration}


def _summary(value: Any) -> str:
    array = as_numpy(value)
    if isinstance(value, str | bool) or array.dtype == object:
        return str(value)
    if array.size <= 3:
        return ", ".join(f"{each:.6g}" for each in array.ravel())
    finite = array[np.isfinite(array)]
    span = f"from {finite.min():.4g} to {finite.max():.4g}" if finite.size else "no values"
    missing = f", {array.size - finite.size} missing" if finite.size < array.size else ""
    return f"{array.shape}{missing}, {span}"
