"""Interfile: SPECT projections, PET sinograms and images, as the standard and STIR write them."""

from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.files import reading
from torchrecon.io.interfile.header import Header
from torchrecon.io.interfile.pet import pet_fields
from torchrecon.io.interfile.spect import spect_fields
from torchrecon.io.volume import Volume


def read_interfile_scan(path: str | Path, energy_window: int | None = None) -> dict[str, Any]:
    """Return the fields of a `Study`, with what was assumed under `notices`.

    `energy_window` counts from 1; by default it is the window with the most counts.
    """
    with reading(path) as file:
        header = Header(file)
        kind = header_kind(header)
        if kind == "image":
            raise InputError(
                "The header describes an image, not a scan: it has no 'number of projections' "
                "with 'process status := acquired', and no axis of views. Give the projections."
            )
        fields = pet_fields(header) if kind == "pet" else spect_fields(header, energy_window)
        _refuse_wrong_bytes(fields["counts"])
        _note_position(header)
        return {**fields, "notices": tuple(header.notices)}


def read_interfile_image(path: str | Path) -> Volume:
    """Read an image or a series of them, in the gantry's axes like the Interfile scans."""
    with reading(path) as file:
        header = Header(file)
        if header_kind(header) != "image":
            raise InputError("The header describes projections, not an image. Give it as the scan.")
        header.choice("slice orientation", ["transverse", "unknown"], "transverse")
        for axis, name in enumerate("xyz", start=1):
            header.choice(f"matrix axis label [{axis}]", [name], name)
        frames = header.count("number of time frames", header.count("matrix size [4]", 1))
        plane = header.count("matrix size [2]"), header.count("matrix size [1]")
        data = header.read((frames, _slices(header, frames), *plane))
        spacing = np.array(_spacing(header))
        data = np.ascontiguousarray(np.flip(data, tuple(np.flatnonzero(spacing < 0) + 1)))
        times = header.frame_times(frames)
        _note_position(header)
        return Volume(
            data if frames > 1 else data[0],
            tuple(abs(spacing)),
            times.get("frame_start"),
            times.get("frame_duration"),
            units=_units(header),
            notices=tuple(header.notices),
        )


def header_kind(header: Header) -> str:
    """Return `image`, `pet` or `spect`."""
    labels = {header.word(f"matrix axis label [{axis}]") for axis in range(1, 6)}
    status = header.word("process status")
    if status == "reconstructed" or header.word("PET data type") == "image" or "z" in labels:
        return "image"
    if "number of projections" in header and header.word("type of data") != "pet":
        return "spect"
    if labels & {"view", "projection", "sinogramviews", "tangentialcoordinate"}:
        return "pet"
    return "spect" if status == "acquired" else "image"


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
    for key in ("centre-centre slice separation (pixels)", "slice thickness (pixels)"):
        if key in header:
            pixels = header.number(key)
            if pixels == width != 1:
                header.notices.append(
                    f"'{key}' equals the pixel size, so it is taken to be in mm: cubic voxels."
                )
                return width, height, width
            return pixels * abs(width), height, width
    header.notices.append("The header has no slice spacing: it is taken to be the pixel size.")
    return abs(width), height, width


def _units(header: Header) -> str | None:
    name = header.text("quantification units", "")
    return name if name[:1].isalpha() or "/" in name else None


def _note_position(header: Header) -> None:
    usual = {"patient orientation": "headin", "patient rotation": "supine"}
    unusual = [
        header.text(key)
        for key, value in usual.items()
        if header.word(key) not in ("", "unknown", value)
    ]
    if unusual:
        header.notices.append(
            f"The patient lies {' and '.join(unusual)}. Interfile data keep the gantry's axes, so "
            "check left and right in the result."
        )


def _refuse_wrong_bytes(counts: np.ndarray) -> None:
    """Refuse floating-point data whose sizes no measurement has."""
    sample = counts.ravel()[:: max(counts.size // 100_000, 1)]
    if counts.dtype.kind != "f" or not sample.view(f"u{sample.itemsize}").any():
        return
    with np.errstate(invalid="ignore"):
        sizes = np.abs(sample[sample != 0])
        plausible = (sizes > 1e-30) & (sizes < 1e20)
    if 2 * plausible.sum() < len(sizes) or (sizes > 1e30).any():
        raise InputError(
            "The values are far too large or too small for counts. Check 'imagedata byte order' "
            "and 'number format'."
        )
