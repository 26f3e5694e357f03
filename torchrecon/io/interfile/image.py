"""Interfile images, as the standard, STIR, CASToR and Siemens' e7 tools write them."""

import math
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.applied import statuses
from torchrecon.io.files import reading
from torchrecon.io.images.axes import GATED
from torchrecon.io.interfile import simind
from torchrecon.io.interfile.data import read_data
from torchrecon.io.interfile.dialects import slice_spacing
from torchrecon.io.interfile.header import Header
from torchrecon.io.interfile.image_place import place_fields
from torchrecon.io.interfile.image_times import (
    frames_of,
    gates_of,
    is_gated,
    listed_corrections,
    time_fields,
    wall_clock,
)
from torchrecon.io.interfile.reading import header_kind
from torchrecon.io.limits import check_array
from torchrecon.io.volume import Volume
from torchrecon.io.wall_clock import clock_notice

_UNITS = {"bqml": "Bq/mL", "bq/ml": "Bq/mL", "none": None, "unknown": None, "arbitrary": None}


def read_interfile_image(path: str | Path) -> Volume:
    """Read an image or a series of them, in the gantry's axes like the Interfile scans.

    A main header, which lists a header for each frame, gives the whole series.
    """
    with reading(path) as file:
        header = Header(file)
        listed = "data set [1]" in header and "matrix size [1]" not in header
        volume = _listed_series(header) if listed else _image(header, wall_clock(header, "study"))
        notices = volume.notices
        if volume.gated:
            volume = replace(volume, frame_start=None, frame_duration=None)
            notices += (GATED,)
        elif (
            volume.data.ndim == 4 and volume.frame_start is not None and volume.decay.injection == 0
        ):
            notices += (clock_notice(volume.frame_start[0], 0.0),)
        return replace(volume, notices=tuple(dict.fromkeys(notices)))


def _image(header: Header, origin: float) -> Volume:
    """Return the image of one header. `origin` is the time of day at which its study began."""
    if header_kind(header) != "image":
        raise InputError("The header describes projections, not an image. Give it as the scan.")
    if simind.is_map(header):
        return simind.read_map(header)
    header.choice("slice orientation", ["transverse", "unknown"], "transverse")
    for axis, name in enumerate("xyz", start=1):
        header.choice(f"matrix axis label [{axis}]", [name], name)
    frames, gates = frames_of(header), gates_of(header)
    images = frames if "matrix size [4]" in header else frames * gates
    plane = header.count("matrix size [2]"), header.count("matrix size [1]")
    data = read_data(header, (images, _slices(header, images), *plane))
    spacing = np.array(_spacing(header))
    data = np.ascontiguousarray(np.flip(data, tuple(np.flatnonzero(spacing < 0) + 1)))
    times = time_fields(header, frames, origin)
    times = times if images == frames else {"decay": times["decay"]}
    place, units = place_fields(header, data.shape[1:], spacing), _units(header)
    return Volume(
        data if images > 1 else data[0],
        tuple(abs(spacing)),
        units=units,
        notices=tuple(header.notices),
        gated=is_gated(header) and images > 1,
        applied=statuses(listed_corrections(header) | {"decay": times["decay"].corrected}, units),
        **times,
        **place,
    )


def _listed_series(main: Header) -> Volume:
    """Return the frames that a main header of Siemens or CASToR lists, in one decay state."""
    if main.count("number of horizontal bed offsets", 1, minimum=0) > 1:
        raise InputError("The main header lists several bed positions. Give the joined image.")
    volumes: list[Volume] = []
    origin = math.nan
    while (key := f"data set [{len(volumes) + 1}]") in main:
        name = [*main.text(key).strip("{}").split(","), ""][1].strip()
        with reading(main.path.parent / PureWindowsPath(name).name) as file:
            header = Header(file)
            origin = origin if volumes else wall_clock(header, "study")
            volumes.append(_image(header, origin))
        check_array((len(volumes), *volumes[0].series.shape), 0, "The series")
    first = volumes[0]
    kinds = {(v.data.shape, v.voxel_size, v.units, v.decay.corrected) for v in volumes}
    if len(kinds) > 1:
        raise InputError("The listed images differ in grid, unit or decay state. Make them alike.")
    if len(volumes) == 1:
        return first
    times = {
        name: [getattr(v, name) for v in volumes] for name in ("frame_start", "frame_duration")
    }
    known = not any(each is None for values in times.values() for each in values)
    start, duration = (np.concatenate(values) if known else None for values in times.values())
    # Each frame may be corrected to a time of its own.
    states = [replace(v.decay, injection=first.decay.reference) for v in volumes]
    factors = [s.factors(np.zeros(1), np.ones(1)).item() if s.corrected else 1 for s in states]
    return replace(
        first,
        data=np.concatenate([v.series * f for v, f in zip(volumes, factors, strict=True)]),
        frame_start=start,
        frame_duration=duration,
        gated=is_gated(main),
        notices=tuple(notice for each in volumes for notice in each.notices),
    )


def _slices(header: Header, frames: int) -> int:
    for key in ("matrix size [3]", "number of slices"):
        if key in header:
            return header.count(key)  # the data of a further window would be refused as too long
    if header.count("number of energy windows", 1, minimum=0) > 1:
        raise InputError("The file has images of several energy windows. Export one of them.")
    images = header.count(
        "total number of images", header.count("number of images/energy window", 1)
    )
    if header.word("type of data") == "dynamic" and "number of images this frame group" in header:
        header.notices.append("The images of each frame group are taken as the slices of a frame.")
    return max(images // frames, 1)


def _spacing(header: Header) -> tuple[float, float, float]:
    """Return the step in mm along slices, rows and columns. A negative one runs backwards."""
    key = "scale factor" if "scale factor (mm/pixel) [1]" in header else "scaling factor"
    width = header.number(f"{key} (mm/pixel) [1]")
    height = header.number(f"{key} (mm/pixel) [2]", width)
    if f"{key} (mm/pixel) [3]" in header:
        return header.number(f"{key} (mm/pixel) [3]"), height, width
    if (thickness := slice_spacing(header, width)) is not None:
        return thickness, height, width
    header.notices.append("The header has no slice spacing: it is taken to be the pixel size.")
    return abs(width), height, width


def _units(header: Header) -> str | None:
    if (factor := header.number("calibration factor", 1)) > 0 and factor != 1:
        header.notices.append(
            f"The 'calibration factor' of {factor:g} is taken to be in the values already. If it "
            f"is not, give a fit calibration={factor:g}."
        )
    names = (header.text(key, "") for key in ("quantification units", "units"))
    name = next((each for each in names if each[:1].isalpha() or "/" in each), None)
    return name and _UNITS.get(name.lower(), name)
