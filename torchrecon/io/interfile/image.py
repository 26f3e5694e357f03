"""Interfile images, as the standard and STIR write them."""

from pathlib import Path

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.files import reading
from torchrecon.io.interfile import simind
from torchrecon.io.interfile.dialects import slice_spacing
from torchrecon.io.interfile.header import Header
from torchrecon.io.interfile.reading import header_kind, note_position
from torchrecon.io.volume import Volume


def read_interfile_image(path: str | Path) -> Volume:
    """Read an image or a series of them, in the gantry's axes like the Interfile scans."""
    with reading(path) as file:
        header = Header(file)
        if header_kind(header) != "image":
            raise InputError("The header describes projections, not an image. Give it as the scan.")
        if simind.is_map(header):
            return simind.read_map(header)
        header.choice("slice orientation", ["transverse", "unknown"], "transverse")
        for axis, name in enumerate("xyz", start=1):
            header.choice(f"matrix axis label [{axis}]", [name], name)
        frames = header.count("number of time frames", header.count("matrix size [4]", 1))
        plane = header.count("matrix size [2]"), header.count("matrix size [1]")
        data = header.read((frames, _slices(header, frames), *plane))
        spacing = np.array(_spacing(header))
        data = np.ascontiguousarray(np.flip(data, tuple(np.flatnonzero(spacing < 0) + 1)))
        times = header.frame_times(frames)
        note_position(header)
        return Volume(
            data if frames > 1 else data[0],
            tuple(abs(spacing)),
            times.get("frame_start"),
            times.get("frame_duration"),
            units=_units(header),
            notices=tuple(header.notices),
        )


def _slices(header: Header, frames: int) -> int:
    for key in ("matrix size [3]", "number of slices"):
        if key in header:
            return header.count(key)
    images = header.count(
        "total number of images", header.count("number of images/energy window", 1)
    )
    return max(images // frames, 1)


def _spacing(header: Header) -> tuple[float, float, float]:
    """Return the step in mm along slices, rows and columns. A negative one runs backwards."""
    width = header.number("scaling factor (mm/pixel) [1]")
    height = header.number("scaling factor (mm/pixel) [2]", width)
    if "scaling factor (mm/pixel) [3]" in header:
        return header.number("scaling factor (mm/pixel) [3]"), height, width
    if (thickness := slice_spacing(header, width)) is not None:
        return thickness, height, width
    header.notices.append("The header has no slice spacing: it is taken to be the pixel size.")
    return abs(width), height, width


def _units(header: Header) -> str | None:
    name = header.text("quantification units", "")
    return name if name[:1].isalpha() or "/" in name else None
