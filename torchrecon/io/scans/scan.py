"""Scans in and out."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchrecon.errors import InputError, check_choice
from torchrecon.io.arrays.containers import format_of, is_container, open_variables
from torchrecon.io.arrays.hdf5 import as_numpy, write_hdf5
from torchrecon.io.arrays.raw import read_raw, refuse_swapped_bytes
from torchrecon.io.arrays.system_matrix import matrix_parts, with_sparse_matrices
from torchrecon.io.atomic import atomic_path
from torchrecon.io.files import reading, suffix_of
from torchrecon.io.limits import memory_limit
from torchrecon.io.listmode.reading import list_mode_format
from torchrecon.io.scans.assembly import SPACINGS, assemble
from torchrecon.io.scans.camera_files import as_asked, is_camera_file, read_camera_file
from torchrecon.io.scans.companions import follow_counts
from torchrecon.io.scans.field_files import read_field
from torchrecon.io.scans.fields import (
    GIVEN_FIELDS,
    TEXT_FIELDS,
    fields_of,
    names_a_variable,
    version_of,
)
from torchrecon.io.scans.interfile_images import suited_to_scan
from torchrecon.io.scans.layouts import follow_layout
from torchrecon.io.scans.nifti_scan import read_nifti_scan
from torchrecon.io.scans.objects import with_groups
from torchrecon.io.scans.time_of_flight import with_tof_sign
from torchrecon.io.volume import Volume
from torchrecon.operators import MatrixProjector
from torchrecon.physics import Study

SCAN_SUFFIXES = ".h5", ".hdf5", ".npz"


def load(
    path: str | Path,
    *,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    angle_unit: str = "radians",
    mu_unit: str = "1/mm",
    raw_shape: Sequence[int] | None = None,
    raw_dtype: str | None = None,
    raw_offset: int = 0,
    energy_window: int | None = None,
    tof_sign: int = 1,
    system_order: str | None = None,
    dtype: str | torch.dtype = "float32",
    max_memory_gb: float | None = None,
    **overrides: Any,
) -> Study:
    """Read a scan from .npz, .npy, .h5, .mat, Interfile, DICOM NM, NIfTI, list mode or raw binary.

    Args:
        path: The file. Its variables have the names of the fields of `Study`.
        variable: The variable that holds the counts, if it is not `counts`.
        axes: The stored order of the axes of counts, factors and background, such as
            `"bins,views,frames"`.
        angle_unit: `radians` or `degrees`.
        mu_unit: The unit of `mu_map`: `1/mm` or `1/cm`.
        raw_shape, raw_dtype, raw_offset: For raw binary: the shape, slowest axis first; a NumPy
            type such as `uint16` or `>f4`; and the bytes to skip.
        energy_window: Of a SPECT file, from 1; by default the one with the most counts.
        tof_sign: -1 reverses the times of flight.
        system_order: How the system matrix flattens images and sinograms: `C` for row by row,
            `F` for column by column, as MATLAB does.
        dtype: `float32` or `float64`.
        max_memory_gb: Refuse arrays that need more; by default 80% of the machine's memory.
        overrides: Any field of `Study`, as a value, a variable of the scan file, another file or
            `FILE:VARIABLE`. None removes a field. `precorrected="auto"` allows negative values.
            `ct` is a CT in Hounsfield units, which becomes `mu_map`; `ct_kvp` is its tube voltage.
    """
    for name in overrides:
        check_choice("option", name, (*GIVEN_FIELDS, *LOAD_OPTIONS))
    with memory_limit(max_memory_gb), reading(path) as file:
        if raw_shape is not None or raw_dtype is not None:
            scan = _read_binary(file, raw_shape, raw_dtype, raw_offset)
        elif format_of(file) == "nifti":
            scan = read_nifti_scan(file, axes, overrides)
        else:
            scan, overrides = _read(file, variable, energy_window, overrides)
        overrides = follow_layout(as_asked(scan, overrides), scan)
        overrides = follow_counts(overrides, scan, energy_window)
        overrides = _read_overrides(overrides, scan)
        scan = {k: v for k, v in scan.items() if k in (*GIVEN_FIELDS, "system_order")}
        if format_of(file) in ("interfile", "dicom") and "angles" not in overrides:
            angle_unit = "radians"  # the reader has converted them
        stored_order = scan.pop("system_order", None)
        if stored_order and "system" not in overrides:
            system_order = stored_order
        study = assemble(scan, overrides, axes, angle_unit, mu_unit, system_order, dtype)
        return with_tof_sign(study, tof_sign)


LOAD_OPTIONS = tuple(load.__kwdefaults__ or ())


def override(study: Study, **options: Any) -> Study:
    """Return a study with some fields replaced; the options are those of `load`."""
    scan = {name: value for name, value in study.fields().items() if value is not None}
    scan["notices"] = list(study.parts.lasting(study.notices))
    given = {name: options[name] for name in options if name in GIVEN_FIELDS}
    overrides = _read_overrides(follow_layout(given, scan), scan)
    study = assemble(
        scan,
        overrides,
        None,
        options.get("angle_unit", "radians") if "angles" in overrides else "radians",
        options.get("mu_unit", "1/mm") if "mu_map" in overrides else "1/mm",
        options.get("system_order"),
        options.get("dtype", study.data.like.dtype),
    )
    sign = options.get("tof_sign", 1)
    return study if sign == 1 else with_tof_sign(study, sign)


def save(study: Study, path: str | Path) -> None:
    """Write a scan atomically, as .h5 or .npz. `load` gives the same study again."""
    suffix = check_choice("suffix", suffix_of(Path(path)), SCAN_SUFFIXES)
    notices = "\n".join(study.parts.lasting(study.notices)) or None
    content = {**study.fields(), "notices": notices, "system": None}
    if study.bin_size is not None:
        content["bin_positions"] = None
    if study.modality == "spect":
        content["counts"] = study.counts[0]
    elif study.angles is not None:
        content["slices"] = None
    if isinstance(study.system, MatrixProjector):
        content |= matrix_parts(study.system)
    elif study.system is not None:
        raise InputError(
            f"A {type(study.system).__name__} cannot be stored. Save study.replace(system=None)."
        )
    # Events hardly shrink, and compressing them takes longer than reconstructing them.
    version, content, packed = version_of(content), with_groups(content), study.events is None
    if suffix != ".npz":
        return write_hdf5(path, "scan", version, content, packed=packed)
    content |= {"format": "torchrecon scan", "format_version": version}
    arrays: Any = {name: as_numpy(value) for name, value in content.items() if value is not None}
    with atomic_path(path) as partial, partial.open("wb") as stream:
        (np.savez_compressed if packed else np.savez)(stream, **arrays)


def _read_overrides(overrides: dict[str, Any], scan: dict[str, Any]) -> dict[str, Any]:
    """Return the overrides with each file name replaced by what the file holds."""
    values = dict(overrides)
    companions: dict[str, Any] = {}
    for name, source in overrides.items():
        if isinstance(source, str | Path) and name not in TEXT_FIELDS:
            found = read_field(name, source, _units(scan | overrides), scan | overrides)
            scan["notices"] += found.pop("notices", ())
            values[name] = found.pop(name)
            if isinstance(values[name], Volume):
                values[name] = suited_to_scan(name, values[name], source, scan | overrides)
            companions |= found
    return companions | values


def _units(scan: dict[str, Any]) -> str | None:
    """Return the unit that the image will have, to which blood is converted."""
    by_area = scan.get("crystal_area") is not None and scan.get("normalisation") is None
    is_calibrated = by_area or scan.get("camera_sensitivity") is not None
    return scan.get("units") or ("Bq/mL" if is_calibrated else None)


def _read(
    file: Path, variable: str | None, energy_window: int | None, overrides: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the file's fields, and the overrides that do not name one of its variables."""
    if list_mode := list_mode_format(file):
        overrides = dict(overrides)
        return list_mode.read(file, overrides), overrides
    kind = format_of(file)
    if not is_container(kind):
        scan = _read_camera_file(file, energy_window)
        return {**scan, "notices": list(scan.get("notices", ()))}, overrides
    with open_variables(file) as listed:
        variables = with_sparse_matrices(listed)
        renamed = {k: v for k, v in overrides.items() if names_a_variable(k, v, variables)}
        rest = {name: value for name, value in overrides.items() if name not in renamed}
        renamed |= {} if variable is None else {"counts": variable}
        skipped = rest.keys() - {"precorrected"}
        skipped |= SPACINGS - renamed.keys() if overrides.keys() & SPACINGS else set()
        return fields_of(variables, renamed, skipped), rest


def _read_camera_file(file: Path, energy_window: int | None) -> dict[str, Any]:
    if is_camera_file(file):
        return read_camera_file(file, energy_window)
    if file.is_dir():
        raise InputError("This is a folder. Give the scan file in it.")
    if format_of(file) in ("ecat", "analyze", "mgh"):
        raise InputError("Only images are read in this format. Give the sinograms or projections.")
    if suffix_of(file) in (".pkl", ".pickle", ".pt", ".pth"):
        raise InputError("A pickle could run code, and is never loaded. Save the arrays as .npz.")
    for header in (file.with_suffix(suffix) for suffix in (".hs", ".h33", ".h00", ".hdr")):
        if header.is_file() and format_of(header) == "interfile":
            raise InputError(f"This looks like the data of an Interfile scan. Give {header.name}.")
    raise InputError(
        "This is not .npz, .npy, .h5, .mat, an Interfile header or DICOM. If it is raw binary, "
        'give its shape and type, such as "raw_shape=[252,344]" raw_dtype=uint16.'
    )


def _read_binary(file: Path, shape: Any, dtype: str | None, offset: int) -> dict[str, Any]:
    if shape is None or dtype is None:
        raise InputError("Raw binary needs both raw_shape and raw_dtype.")
    counts = read_raw(file, shape, dtype, offset, exact=True)
    refuse_swapped_bytes(counts)
    return {"counts": counts, "notices": []}
