"""ECAT 7 image volumes, as the ECAT EXACT and HRRT scanners write them."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import ecat

from torchrecon.errors import InputError
from torchrecon.geometry.patient import GANTRY_AXES
from torchrecon.io.applied import statuses
from torchrecon.io.arrays.raw import read_raw
from torchrecon.io.decay import Decay, settled_half_life
from torchrecon.io.files import parsing, reading
from torchrecon.io.images.axes import GATED, oriented_volume
from torchrecon.io.limits import check_array
from torchrecon.io.units import is_concentration, same_unit
from torchrecon.io.volume import Volume, centred_affine
from torchrecon.io.wall_clock import clock_notice, injection_of

_BLOCK = 512
_IMAGE_FILES = (2, 6, 7, 10)
_NUMBERS = {1: "u1", 2: "<i2", 3: "<i4", 5: "f4", 6: "i2", 7: "i4"}  # 2 and 3 are a VAX's
# Code 0, feet first and prone, is what a header holds that was never filled in.
_POSITIONS = {1: "HFP", 2: "FFS", 3: "HFS", 4: "FFDR", 5: "HFDR", 6: "FFDL", 7: "HFDL"}
_PROCESSING = {"normalisation": 1, "attenuation": 2 | 4, "scatter": 64 | 128}
_DECAY_CORRECTED = 512
_GRID = ("dimension", "pixel_size", "offset")


def read_ecat(path: str | Path) -> Volume:
    """Read an image or a series, with each frame's scale factor and the calibration applied."""
    with reading(path) as file:
        main, matrices, headers, order = _headers(file)
        notices: list[str] = []
        shape = tuple(int(headers[0][f"{axis}_dimension"]) for axis in "zyx")
        check_array((len(headers), *shape), 0, "The image")
        factor = float(main["ecat_calibration_factor"])
        factor = factor if factor > 0 else 1.0
        data = np.empty((len(headers), *shape), np.float32)
        for frame, matrix, header in zip(data, matrices, headers, strict=True):
            frame[:] = read_raw(file, shape, _number_type(header, order), _BLOCK * int(matrix[1]))
            frame *= factor * float(header["scale_factor"])
        affine = _affine(main, headers[0], notices)
        gated = len(set(matrices[:, 0] >> 24 & 0x3F)) > 1
        times = _times(main, headers, gated, notices)
        units = _units(main, notices)
        volume = oriented_volume((data if len(data) > 1 else data[0]).T, affine, notices)
        identity = {
            "PatientName": _text(main["patient_name"]),
            "PatientID": _text(main["patient_id"]),
            "PatientPosition": _POSITIONS.get(int(main["patient_orientation"]), ""),
        }
        return replace(
            volume,
            units=units,
            identity={name: value for name, value in identity.items() if value},
            applied=_applied(headers[0], units, times["decay"]),
            **times,
        )


def _headers(file: Path) -> tuple[Any, np.ndarray, list[Any], str]:
    """Return the main header, each frame's directory entry and header, and the byte order."""
    with parsing(), file.open("rb") as stream:
        main: Any = ecat.EcatHeader(stream.read(_BLOCK), check=False)
        if int(main["file_type"]) not in _IMAGE_FILES or main["compression_code"]:
            raise InputError(
                f"This ECAT file is of type {int(main['file_type'])} or compressed. Give a "
                "reconstructed image volume, whose name usually ends in .v."
            )
        matrices = _directory(stream, main.endianness)
        headers = ecat.read_subheaders(stream, matrices, main.endianness)
    if len(set(matrices[:, 0] & 0xFFF000)) > 1:
        raise InputError(
            "The file has a matrix for each bed position or each plane. Join them into one "
            "volume a frame with the scanner's software."
        )
    if len(matrices) < int(main["num_frames"]):
        raise InputError(
            f"The header has {int(main['num_frames'])} frames, but {len(matrices)} are here: the "
            "file is incomplete. Copy or export it again."
        )
    names = [f"{axis}_{name}" for axis in "xyz" for name in _GRID]
    if any(each[name] != headers[0][name] for each in headers for name in names):
        raise InputError("The frames are not all on one grid. Reconstruct them alike.")
    return main, matrices, headers, main.endianness


def _directory(stream: Any, order: str) -> np.ndarray:
    """Return the number, header block, last block and status of each matrix that is in use."""
    entries, seen, block = [], set(), 2
    while block >= 2 and block not in seen:  # the last block points back to the first
        seen.add(block)
        stream.seek(_BLOCK * (block - 1))
        rows = np.frombuffer(stream.read(_BLOCK), f"{order}i4").reshape(32, 4)
        entries += [row for row in rows[1 : 1 + rows[0, 3]] if row[1] > 0 and row[3] >= 0]
        block = int(rows[0, 1])
    return np.stack(sorted(entries, key=lambda row: (row[0] & 0x1FF, row[0])))


def _number_type(header: Any, order: str) -> str:
    name = _NUMBERS.get(int(header["data_type"]))
    if name is None:
        raise InputError(
            f"ECAT's data type {int(header['data_type'])} is not supported. Convert it."
        )
    return name if name.startswith("<") else order + name


def _affine(main: Any, header: Any, notices: list[str]) -> np.ndarray:
    shape, size, offset = (
        np.array([header[f"{axis}_{name}"] for axis in "xyz"], float) for name in _GRID
    )
    size[2] = size[2] or main["plane_separation"]
    position = _POSITIONS.get(int(main["patient_orientation"]))
    if position is None:
        notices.append("The file does not say how the patient lay: head first and supine is taken.")
    elif position != "HFS":
        notices.append(
            f"The patient lay {position}, and the image is turned to match. Programs differ on "
            "this: check left and right."
        )
    matrix = np.array([[header[f"mt_{row}_{column}"] for column in "123"] for row in "123"])
    moved = matrix.any() and not np.allclose(matrix, np.eye(3))
    if moved or header["z_rotation_angle"] or main["gantry_tilt"] or main["gantry_rotation"]:
        notices.append("The header's tilt, rotation or transformation is not applied.")
    affine = centred_affine(shape, 10 * size, GANTRY_AXES[position or "HFS"])
    affine[:3, 3] += np.sign(affine[:3, :3]) @ (10 * offset)
    return affine


def _times(main: Any, headers: list[Any], gated: bool, notices: list[str]) -> dict[str, Any]:
    """Return the fields of a `Volume` for time. A correction for decay is to the scan's start."""
    start, duration, factors, codes = (
        np.array([each[name] for each in headers])
        for name in ("frame_start_time", "frame_duration", "decay_corr_fctr", "corrections_applied")
    )
    start, duration = start / 1000, duration / 1000
    nuclide = _text(main["isotope_name"])
    half_life = settled_half_life(float(main["isotope_halflife"]), nuclide, notices)
    corrected = bool((codes & _DECAY_CORRECTED).any() or (factors > 1).any())
    scan, dose = (float(main[f"{name}_start_time"]) or math.nan for name in ("scan", "dose"))
    end = scan + (start + duration).max()
    injection = injection_of(dose, scan, end, half_life, notices)
    wait = 0.0 if injection is None else scan - injection
    decay = Decay(
        corrected=corrected if corrected or codes.any() or factors.any() else None,
        reference=wait if corrected else None,
        half_life=half_life,
        injection=None if injection is None else 0.0,
    )
    if gated or not duration.all():
        notices += [GATED] * gated
        return {"decay": decay, "gated": gated}
    if len(start) > 1:
        notices.append(clock_notice(start[0] + wait, decay.injection))
    return {"decay": decay, "frame_start": start + wait, "frame_duration": duration}


def _units(main: Any, notices: list[str]) -> str | None:
    stated, factor = _text(main["data_units"]), float(main["ecat_calibration_factor"])
    if is_concentration(stated):
        return "Bq/mL" if same_unit(stated, "Bq/mL") else stated
    counted = not stated or "count" in stated.lower()
    if counted and factor > 1:
        notices.append("With its calibration factor applied, the image is taken to be in Bq/mL.")
        return "Bq/mL"
    return "counts/s" if counted and (stated or main["calibration_unitS"] == 0) else stated or None


def _applied(header: Any, units: str | None, decay: Decay) -> dict[str, str]:
    code = int(header["corrections_applied"])
    found = {
        name: bool(code & bits) for name, bits in _PROCESSING.items() if code & ~_DECAY_CORRECTED
    }
    return statuses(found | {"decay": decay.corrected}, units)


def _text(value: Any) -> str:
    return bytes(value.item()).partition(b"\0")[0].decode("latin-1").strip()
