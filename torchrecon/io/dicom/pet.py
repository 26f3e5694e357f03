"""DICOM PET image series: one file a slice and frame."""

import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.errors import InvalidDicomError
from pydicom.valuerep import DA, TM

from torchrecon.errors import InputError
from torchrecon.io.files import parsing, reading
from torchrecon.io.images.axes import oriented_volume
from torchrecon.io.limits import check_array
from torchrecon.io.volume import Volume

_UNITS = {"BQML": "Bq/mL", "CNTS": "counts", "CPS": "counts/s", "GML": "g/mL", "1CM": "1/cm"}
_NEEDED = ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing", "Rows", "Columns")
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def read_dicom_series(path: str | Path) -> Volume:
    """Read the series in a folder, or the one that a file belongs to.

    Slices are sorted by position and frames by time, and each file's own rescaling is applied.
    """
    with reading(path) as found, warnings.catch_warnings():
        # Scanners bend the rules for names and identifiers, which are not used here.
        warnings.filterwarnings("ignore", module="pydicom")
        headers = _series(found)
        with parsing():
            frames, affine = _arrange(headers)
            first = frames[0][0]
            shape = len(frames), len(frames[0]), int(first.Rows), int(first.Columns)
            check_array(shape, 0, "The series")
            data = np.empty(shape, np.float32)
            for frame, index in np.ndindex(shape[:2]):
                data[frame, index] = _pixels(frames[frame][index])
            start, duration, notices = _frame_times([frame[0] for frame in frames])
        volume = oriented_volume((data if len(data) > 1 else data[0]).T, affine, notices)
        units = first.get("Units")
        units = _UNITS.get(units, units)
        return replace(volume, frame_start=start, frame_duration=duration, units=units)


def nm_image_type(path: Path) -> str | None:
    """Return the kind of a nuclear medicine file, such as `TOMO`; None for other modalities."""
    header = _header(path) if path.is_file() else None
    if header is None or header.get("Modality") != "NM":
        return None
    return str([*header.get("ImageType", ()), "unknown", "unknown", "unknown"][2])


def _series(path: Path) -> list[Any]:
    files = sorted(path.rglob("*") if path.is_dir() else path.parent.iterdir())
    series = defaultdict(list)
    for file in filter(Path.is_file, files):
        header = _header(file)
        if header is not None and "Rows" in header:
            series[header.get("SeriesInstanceUID")].append(header)
    found = [
        each
        for each in series.values()
        if path.is_dir() or any(Path(header.filename) == path for header in each)
    ]
    if not found:
        raise InputError("There is no DICOM image here. Give the folder of one series.")
    if len(found) > 1:
        listed = "; ".join(
            f"{each[0].get('SeriesDescription', 'unnamed')} ({each[0].filename})" for each in found
        )
        raise InputError(f"There are {len(found)} series here: {listed}. Give a file of one.")
    return found[0]


def _header(file: Path) -> Any:
    with parsing():
        try:
            return pydicom.dcmread(file, stop_before_pixels=True)
        except InvalidDicomError:
            return None


def _arrange(headers: list[Any]) -> tuple[list[tuple[Any, ...]], np.ndarray]:
    """Return the headers by frame and slice, and the affine of (column, row, slice)."""
    _check_alike(headers)
    along_row, along_column = np.array(headers[0].ImageOrientationPatient, float).reshape(2, 3)
    normal = np.cross(along_row, along_column)
    by_depth = defaultdict(list)
    for header in {each.get("SOPInstanceUID", each.filename): each for each in headers}.values():
        by_depth[round(float(_position(header) @ normal), 2)].append(header)
    depths = sorted(by_depth)
    stacks = [sorted(by_depth[depth], key=_time_order) for depth in depths]
    gaps = np.diff(depths)
    if len({len(stack) for stack in stacks}) > 1 or (len(gaps) and np.ptp(gaps) > 0.05 * min(gaps)):
        raise InputError(
            "The slices are unevenly spaced, or some have fewer frames than others: files are "
            "missing. Export the whole series again."
        )
    _check_complete(headers[0], len(stacks), len(stacks[0]))
    origin, end = _position(stacks[0][0]), _position(stacks[-1][0])
    thickness = float(headers[0].get("SliceThickness") or 1)
    step = (end - origin) / len(gaps) if len(gaps) else normal * thickness
    height, width = map(float, headers[0].PixelSpacing)
    affine = np.eye(4)
    affine[:3] = np.column_stack([along_row * width, along_column * height, step, origin])
    return list(zip(*stacks, strict=True)), _LPS_TO_RAS @ affine


def _check_alike(headers: list[Any]) -> None:
    for header in headers:
        if int(header.get("NumberOfFrames") or 1) > 1:
            raise InputError(
                "This is a multi-frame DICOM file, but an image series has one file a slice. "
                "Convert it to NIfTI; or, if it holds SPECT projections, give it as the scan."
            )
        for name in _NEEDED:
            if not header.get(name):
                raise InputError(f"{header.filename} has no {name}. Export the series again.")
            own, first = (np.array(each.get(name), float) for each in (header, headers[0]))
            if name != "ImagePositionPatient" and not np.allclose(own, first, atol=1e-3):
                raise InputError(f"{name} differs between the files. Give one series alone.")


def _check_complete(header: Any, slices: int, frames: int) -> None:
    for name, found in (("NumberOfSlices", slices), ("NumberOfTimeSlices", frames)):
        if found < int(header.get(name) or 0):
            raise InputError(
                f"{name} is {header.get(name)}, but {found} are here: files are missing. "
                "Export the whole series again."
            )


def _pixels(header: Any) -> np.ndarray:
    syntax = header.file_meta.TransferSyntaxUID
    try:
        stored = pydicom.dcmread(header.filename).pixel_array
    except (RuntimeError, NotImplementedError):
        raise InputError(
            f"{header.filename} is compressed as {syntax.name}, for which no decoder is "
            "installed. Export it uncompressed, or install pylibjpeg."
        ) from None
    slope, intercept = header.get("RescaleSlope"), header.get("RescaleIntercept")
    return stored * float(1 if slope is None else slope) + float(intercept or 0)


def _frame_times(headers: list[Any]) -> tuple[np.ndarray | None, np.ndarray | None, list[str]]:
    """Return the start of each frame after that of the series, its length, and what was assumed."""
    if not all(header.get("ActualFrameDuration") for header in headers):
        return None, None, []
    duration = np.array([float(header.ActualFrameDuration) for header in headers]) / 1000
    start = np.array([_clock(header, "Acquisition") for header in headers])
    if np.isnan(start).any() or (np.diff(start) <= 0).any():
        notice = "The files give no start for each frame: frames are taken to follow without gaps."
        return duration.cumsum() - duration, duration, [notice]
    start = start - start[0]
    return start, duration, ["Frame times count from the start of the first frame."]


def _clock(header: Any, event: str) -> float:
    """Return the date and time of an event in s, or NaN."""
    date, time = DA(header.get(f"{event}Date") or ""), TM(header.get(f"{event}Time") or "")
    if not time:
        return np.nan
    hours = 24 * (date.toordinal() - 730_000 if date else 0) + time.hour
    return 3600 * hours + 60 * time.minute + time.second + time.microsecond / 1e6


def _time_order(header: Any) -> tuple[float, ...]:
    names = ("FrameReferenceTime", "TriggerTime", "ImageIndex", "InstanceNumber")
    clock = float(np.nan_to_num(_clock(header, "Acquisition")))
    return clock, *(float(header.get(name) or 0) for name in names)


def _position(header: Any) -> np.ndarray:
    return np.array(header.ImagePositionPatient, float)
