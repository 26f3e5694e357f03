"""DICOM image series: PET with one file a slice and frame, enhanced PET, and others like them."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.dicom.ct import ct_slices, ct_volume
from torchrecon.io.dicom.leniency import lenient
from torchrecon.io.dicom.nm import read_dicom_nm_image
from torchrecon.io.dicom.own_series import own_series
from torchrecon.io.dicom.pet_times import acquisition_starts, is_gated, read_times, time_order
from torchrecon.io.dicom.pet_values import corrections, read_scaling, unit_of
from torchrecon.io.dicom.planes import Plane, planes_of, read_header
from torchrecon.io.dicom.series import find_series
from torchrecon.io.dicom.stacks import affine_of, by_depth, check_alike, stored_values
from torchrecon.io.files import parsing, reading
from torchrecon.io.images.axes import GATED, oriented_volume, with_slice_times
from torchrecon.io.limits import check_array
from torchrecon.io.volume import Volume


def read_dicom_image(path: str | Path, wanted: Mapping[str, Any] | None = None) -> Volume:
    """Read the series in a folder or the one that a file belongs to, or NM volumes.

    Slices are sorted by position and frames by time, and each plane's own scaling is applied. Of
    several series in a folder, those with the `wanted` attributes are preferred.
    """
    with reading(path) as found, lenient(), parsing():
        notices: list[str] = []
        is_alone = nm_image_type(found)
        headers = [read_header(found)] if is_alone else find_series(found, notices, wanted or {})
        if headers[0].get("Modality") == "NM":
            volume = _nm_volume(headers, notices)
        elif slices := ct_slices(planes := planes_of(headers)):
            volume = ct_volume(slices, notices)
        else:
            volume = _volume(planes, notices)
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
    data = stored_values(grid, shape)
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
    check_alike(planes)
    found = by_depth(planes)
    depths, stacks = np.array(list(found)), [time_order(stack) for stack in found.values()]
    gaps = np.diff(depths)
    if len({len(stack) for stack in stacks}) > 1 or (len(gaps) and np.ptp(gaps) > 0.05 * min(gaps)):
        raise InputError(
            "The slices are unevenly spaced, or some have fewer frames than others: files are "
            "missing, or bed positions that overlap were not joined. Export the whole series again."
        )
    _check_complete(planes[0], len(stacks), len(stacks[0]))
    return np.array(stacks, object).T, affine_of(stacks, depths, notices)


def _check_complete(plane: Plane, slices: int, frames: int) -> None:
    expected = {"NumberOfSlices": slices, "NumberOfTimeSlices": frames, "NumberOfTimeSlots": frames}
    for name, found in expected.items():
        if found < int(plane.get(name, 0)):
            raise InputError(
                f"{name} is {plane.get(name)}, but {found} are here: files are missing. "
                "Export the whole series again."
            )
