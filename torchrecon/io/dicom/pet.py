"""DICOM image series: PET with one file a slice and frame, enhanced PET, and others like them."""

import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pydicom

from torchrecon.errors import InputError
from torchrecon.io.dicom.nm import read_dicom_nm_image
from torchrecon.io.dicom.own_series import own_series
from torchrecon.io.dicom.pet_times import acquisition_starts, is_gated, read_times, time_order
from torchrecon.io.dicom.pet_values import corrections, read_scaling, unit_of
from torchrecon.io.dicom.pixels import stored_pixels
from torchrecon.io.dicom.planes import Plane, planes_of, read_header
from torchrecon.io.dicom.series import find_series
from torchrecon.io.files import naming, parsing, reading
from torchrecon.io.images.axes import GATED, oriented_volume, with_slice_times
from torchrecon.io.limits import check_array
from torchrecon.io.volume import Volume

_NEEDED = ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing", "Rows", "Columns")
_SHARED = ("Units", "DecayCorrection", "FrameOfReferenceUID")
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def read_dicom_image(path: str | Path) -> Volume:
    """Read the series in a folder or the one that a file belongs to, or NM volumes.

    Slices are sorted by position and frames by time, and each plane's own scaling is applied.
    """
    with reading(path) as found, warnings.catch_warnings(), parsing():
        # Scanners bend the rules for names and identifiers.
        warnings.filterwarnings("ignore", module="pydicom")
        notices: list[str] = []
        headers = [read_header(found)] if nm_image_type(found) else find_series(found, notices)
        is_nm = headers[0].get("Modality") == "NM"
        volume = _nm_volume(headers, notices) if is_nm else _volume(planes_of(headers), notices)
        return _as_we_wrote_it(volume, Plane(headers[0]))


def nm_image_type(path: Path) -> str | None:
    """Return the kind of a nuclear medicine file, such as `TOMO`; None for other modalities."""
    header = read_header(path) if path.is_file() else None
    if header is None or header.get("Modality") != "NM":
        return None
    return str([*header.get("ImageType", ()), "unknown", "unknown", "unknown"][2])


def _volume(planes: list[Plane], notices: list[str]) -> Volume:
    grid, affine = _arrange(planes, notices)
    first, gated = grid[0, 0], is_gated(grid)
    shape = *grid.shape, int(first.get("Rows")), int(first.get("Columns"))
    check_array(shape, 0, "The series")
    times = read_times(grid, gated, notices)
    scaling = read_scaling(grid, times, notices)
    data = _stored(grid, shape)
    data *= scaling.slope[..., None, None]
    data += scaling.intercept[..., None, None]
    notices = list(dict.fromkeys([*notices, *[GATED] * gated]))
    volume = replace(
        oriented_volume((data if len(data) > 1 else data[0]).T, affine, notices),
        units=scaling.units,
        suv_factor=scaling.suv_factor,
        decay=scaling.decay,
        gated=gated,
        identity=first.identity(),
        applied=corrections(first, scaling.units, scaling.decay),
    )
    if times.start is None or times.duration is None:
        return volume
    return with_slice_times(volume, times.start, times.duration)


def _nm_volume(headers: list[Any], notices: list[str]) -> Volume:
    """Return an NM volume, or those of a series as its frames."""
    planes = time_order([Plane(header) for header in headers])
    first, *others = (read_dicom_nm_image(plane.header.filename) for plane in planes)
    times, units = read_times(np.array(planes)[:, None], False, notices), unit_of(planes[0])
    if others:
        alike = {
            (each.data.shape, each.grid_affine.round(2).tobytes()) for each in (first, *others)
        }
        in_turn = times.start is not None and (np.diff(acquisition_starts(planes)) > 0).all()
        if len(alike) > 1 or not in_turn or len(set(map(unit_of, planes))) > 1:
            raise InputError(
                f"The {len(planes)} NM volumes here are not the frames of one scan: they differ in "
                "grid or unit, or do not follow each other in time. Give the file of one."
            )
        data = np.stack([each.data for each in (first, *others)])
        data *= np.reshape(times.factors, (-1, 1, 1, 1))
        first = replace(first, data=data)
    return replace(
        first,
        frame_start=None if times.start is None else times.start[:, 0],
        frame_duration=None if times.duration is None else times.duration[:, 0],
        notices=(*notices, *first.notices),
        units=units,
        decay=times.decay,
        identity=planes[0].identity(),
        applied=corrections(planes[0], units, times.decay),
    )


def _as_we_wrote_it(volume: Volume, plane: Plane) -> Volume:
    """Return our own series with what its standard attributes could not say."""
    if (own := own_series(plane)) is None:
        return volume
    units = own.units if volume.units == "PROPCPS" else volume.units
    return replace(volume, units=units, applied=own.corrections)


def _arrange(planes: list[Plane], notices: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the planes as `(frames, slices)`, and the affine of (column, row, slice)."""
    _check_alike(planes)
    first = planes[0]
    along_row, along_column = np.array(first.get("ImageOrientationPatient"), float).reshape(2, 3)
    normal = np.cross(along_row, along_column)
    by_depth = defaultdict(list)
    for plane in planes:
        by_depth[round(float(_position(plane) @ normal), 2)].append(plane)
    depths = sorted(by_depth)
    stacks = [time_order(by_depth[depth]) for depth in depths]
    gaps = np.diff(depths)
    if len({len(stack) for stack in stacks}) > 1 or (len(gaps) and np.ptp(gaps) > 0.05 * min(gaps)):
        raise InputError(
            "The slices are unevenly spaced, or some have fewer frames than others: files are "
            "missing, or bed positions that overlap were not joined. Export the whole series again."
        )
    _check_complete(first, len(stacks), len(stacks[0]))
    origin, end = _position(stacks[0][0]), _position(stacks[-1][0])
    step = (
        (end - origin) / len(gaps)
        if len(gaps)
        else normal * float(first.get("SliceThickness") or 1)
    )
    height, width = map(float, first.get("PixelSpacing"))
    strays = [
        np.abs(_position(plane) - origin - index * step).max()
        for index, stack in enumerate(stacks)
        for plane in stack
    ]
    if max(strays) > min(height, width) / 2:
        notices.append(
            f"Some planes lie up to {max(strays):.1f} mm off the grid, and are not moved."
        )
    affine = np.eye(4)
    affine[:3] = np.column_stack([along_row * width, along_column * height, step, origin])
    return np.array(stacks, object).T, _LPS_TO_RAS @ affine


def _check_alike(planes: list[Plane]) -> None:
    first = planes[0]
    if first.words("SeriesType")[1:] == ["REPROJECTION"] or first.get("SamplesPerPixel", 1) != 1:
        raise InputError("These are pictures for viewing, not slices. Give the series of slices.")
    for name in _NEEDED:
        if lacking := next((plane for plane in planes if not plane.get(name)), None):
            raise InputError(f"{lacking.header.filename} has no {name}. Export the series again.")
    grids = {name: np.array([plane.get(name) for plane in planes], float) for name in _NEEDED[1:]}
    differing = [name for name, v in grids.items() if not np.allclose(v, v[0], atol=1e-3)]
    differing += [name for name in _SHARED if len({plane.get(name) for plane in planes}) > 1]
    if differing:
        raise InputError(f"{differing[0]} differs between the files. Give one series alone.")


def _check_complete(plane: Plane, slices: int, frames: int) -> None:
    expected = {"NumberOfSlices": slices, "NumberOfTimeSlices": frames, "NumberOfTimeSlots": frames}
    for name, found in expected.items():
        if found < int(plane.get(name, 0)):
            raise InputError(
                f"{name} is {plane.get(name)}, but {found} are here: files are missing. "
                "Export the whole series again."
            )


def _stored(grid: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the stored values of every plane. Each file is decoded once."""
    places = defaultdict(list)
    for place, plane in np.ndenumerate(grid):
        places[plane.header.filename].append((place, plane.frame or 0))
    data = np.empty(shape, np.float32)
    for file, wanted in places.items():
        with naming(file), parsing():
            pixels = stored_pixels(pydicom.dcmread(file)).reshape(-1, *shape[2:])
        for place, frame in wanted:
            data[place] = pixels[frame]
    return data


def _position(plane: Plane) -> np.ndarray:
    return np.array(plane.get("ImagePositionPatient"), float)
