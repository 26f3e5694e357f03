"""Siemens' uncompressed sinograms (.s): the prompts, and then the randoms."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.geometry import SinogramLayout
from torchrecon.io.arrays.containers import format_of
from torchrecon.io.interfile.data import number_type
from torchrecon.io.interfile.header import Header
from torchrecon.io.interfile.pet import AXES, is_arc_corrected
from torchrecon.io.interfile.siemens_files import SiemensFile, open_siemens, siemens_header
from torchrecon.io.interfile.siemens_layout import siemens_layout, stored_time_bins
from torchrecon.io.interfile.sinograms_3d import sinogram_fields

_KINDS = {"prompts": "prompts", "randoms": "randoms", "delayed": "randoms", "delayeds": "randoms"}
_KINDS |= {"nettrues": "trues", "trues": "trues"}


def is_siemens_3d(path: Path) -> bool:
    """Tell whether a Siemens sinogram is more than the plain stack of slices that 2D PET takes."""
    header = siemens_header(path)
    assert header is not None
    counts = "number of segments", "number of TOF time bins", "number of scan data types"
    return (
        format_of(path) != "interfile"
        or header.word("compression") == "on"
        or "mainheader" in header.word("SMS-MI header name space")
        or "," in header.word("segment table")
        or any(header.count(key, 1, minimum=0) > 1 for key in counts)
    )


def read_siemens_sinogram(path: Path) -> dict[str, Any]:
    """Return the fields of a `Study`."""
    _refuse_unreadable(siemens_header(path))
    source = open_siemens(path)
    header = source.header
    layout, offsets = _layout(header), _offsets(header)
    blocks = {kind: _block(source, layout, kind, offsets) for kind in offsets}
    if not blocks.keys() & {"prompts", "trues"}:
        header.notices.append("The file holds only randoms, which are read as the counts.")
        blocks = {"prompts": blocks["randoms"]}
    if "prompts" not in blocks and "randoms" in blocks and not layout.tof_bins:
        blocks["prompts"] = blocks["trues"].astype(np.float32) + blocks["randoms"]
    net = "prompts" not in blocks
    fields = sinogram_fields(header, layout, blocks["trues" if net else "prompts"], net=net)
    _compare_total(header, fields["counts"], "total net trues" if net else "total prompts")
    if "randoms" in blocks and not net:
        fields |= _randoms(header, layout, blocks["randoms"], fields.get("precorrected", False))
    return fields | {"notices": header.notices}


def _refuse_unreadable(header: Header | None) -> None:
    assert header is not None
    if header.word("compression") not in ("", "off", "none"):
        raise InputError(
            "The sinogram is compressed ('%compression := on') in Siemens' own encoding, which "
            "cannot be read. Uncompress it with Siemens' intfcompr, or give the list-mode file."
        )
    if "mainheader" in header.word("SMS-MI header name space"):
        raise InputError("This main header only lists sinograms. Give the .s.hdr of one of them.")
    for key in ("number of time frames", "total number of data sets"):
        if header.count(key, 1, minimum=0) > 1:
            raise InputError(f"'{key}' is over 1. Give the .s.hdr of one frame and bed position.")


def _layout(header: Header) -> SinogramLayout:
    for axis, name in enumerate(("bins", "views", "slices"), 1):
        label = f"matrix axis label [{axis}]"
        if AXES.get(header.word(label), name) != name:
            raise InputError(f"'{label}' is out of Siemens' order: bin, projection and plane.")
    bins, views, planes = (header.count(f"matrix size [{axis}]") for axis in (1, 2, 3))
    bin_size = header.number("scale factor (mm/pixel) [1]") if is_arc_corrected(header) else None
    layout = siemens_layout(header, bins, views, bin_size)
    times = layout.tof_bins or 1
    if planes not in {layout.planes * each for each in (1, times, times + (times > 1))}:
        raise InputError(
            f"The sinogram has {planes} planes, but '%axial compression' and '%maximum ring "
            f"difference' make {layout.planes}. Check the header."
        )
    return layout


def _offsets(header: Header) -> dict[str, int]:
    """Return where each kind of data begins."""
    offsets = {}
    for index in range(1, header.count("number of scan data types", 1) + 1):
        key = f"scan data type description [{index}]"
        kind = _KINDS.get(header.word(key) or "prompts")
        if kind is None or kind in offsets:
            raise InputError(
                f"'{key}' must be one of prompts, randoms and net trues, each at most once."
            )
        first = 0 if index == 1 else None
        offsets[kind] = header.count(f"data offset in bytes [{index}]", first, minimum=0)
    return offsets


def _block(
    source: SiemensFile, layout: SinogramLayout, kind: str, offsets: dict[str, int]
) -> np.ndarray:
    """Return one kind of data as one frame. Randoms may come without time bins."""
    start, itemsize = offsets[kind], number_type(source.header).itemsize
    room = min((each for each in offsets.values() if each > start), default=source.size) - start
    is_plain = kind == "randoms" and room < math.prod(layout.shape) * itemsize
    shape = layout.shape[-3:] if is_plain and len(offsets) > 1 else layout.shape
    values = source.read(shape, start)
    if abs(room - values.nbytes) >= layout.views * layout.bins * itemsize:
        raise InputError(
            f"The {kind} have {room:,} bytes, but {shape} values of {values.dtype.name} make "
            f"{values.nbytes:,}. Check the matrix sizes, the number format and the data offsets."
        )
    return (values[stored_time_bins(layout)] if len(shape) == 4 else values)[None]


def _randoms(
    header: Header, layout: SinogramLayout, randoms: np.ndarray, precorrected: bool
) -> dict[str, np.ndarray]:
    if precorrected:
        header.notices.append("The file's randoms are not used, as its prompts are corrected.")
        return {}
    if not layout.bin_size:
        return {"delayed": randoms}
    header.notices.append("Arc-corrected randoms cannot be smoothed: they are the background.")
    spread = bool(layout.tof_bins) and randoms.ndim == 4
    return {"background": randoms[:, None] / np.float32(layout.tof_bins) if spread else randoms}


def _compare_total(header: Header, counts: np.ndarray, key: str) -> None:
    claimed, total = header.number(key, 0), float(counts.sum(dtype=np.float64))
    if claimed and abs(total / claimed - 1) > 0.01:
        header.notices.append(
            f"The header's '{key}' is {claimed:,.0f}, but the sinogram holds {total:,.0f}."
        )
