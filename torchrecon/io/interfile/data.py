"""The binary data that an Interfile header points to."""

import math
import re
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.arrays.raw import read_raw
from torchrecon.io.interfile.header import Header

_BLOCK = 2048
_NUMBER_FORMATS = {
    "unsigned integer": "u",
    "signed integer": "i",
    "float": "f",
    "short float": "f",
    "long float": "f",
}
_RESCALES = (
    ("NUD/rescale slope", "NUD/rescale intercept"),  # MedCon
    ("data rescale slope", "data rescale offset"),  # CASToR and PMOD
    ("image slope", "image intercept"),  # Siemens
)
_BYTES = {"u": (1, 2, 4, 8), "i": (1, 2, 4, 8), "f": (4, 8)}


def read_data(header: Header, shape: Sequence[int]) -> np.ndarray:
    """Return the scaled data; the first axis of `shape` counts the frames."""
    for key in ("data compression", "data encode"):
        header.choice(key, ["none"], "none")
    file, kind = data_file(header), number_type(header)
    start = _BLOCK * header.count("data starting block", 0, minimum=0)
    start = header.count("data offset in bytes", start, minimum=0)
    start = header.count("data offset in bytes [1]", start, minimum=0)
    size = math.prod(shape[1:]) * kind.itemsize
    if shape[0] > 1 and "data offset in bytes [2]" in header:
        keys = header.frame_keys("data offset in bytes", shape[0])
        starts = [header.count(key, minimum=0) for key in keys]
        data = np.stack([read_raw(file, shape[1:], kind, each) for each in starts])
        end = max(starts) + size
    else:
        data, end = read_raw(file, shape, kind, start), start + shape[0] * size
    spare = file.stat().st_size - end
    if spare >= min(_BLOCK, math.prod(shape[-2:]) * kind.itemsize):
        raise InputError(
            f"{file.name} has {spare:,} bytes more than the header describes, {tuple(shape)} "
            f"values of {kind.name}. Check the matrix size, number format and image counts."
        )
    return _scaled(header, data)


def number_type(header: Header) -> np.dtype:
    """Return the type of the stored numbers."""
    name = header.choice("number format", list(_NUMBER_FORMATS), "unsigned integer")
    kind, usual = _NUMBER_FORMATS[name], {"short float": 4, "long float": 8}.get(name)
    size = header.count("number of bytes per pixel", usual)
    if size not in _BYTES[kind]:
        raise InputError(
            f"'number of bytes per pixel' is {size}, but a {name} has one of {_BYTES[kind]}."
        )
    order = "imagedata byte order" if size > 1 else ""
    if "number format" not in header:
        header.notices.append("The header has no number format: unsigned integers are assumed.")
    if order and order not in header:
        header.notices.append("The header has no byte order: big-endian is assumed.")
    little = header.choice(order, ["littleendian", "bigendian"], "bigendian") == "littleendian"
    return np.dtype(f"{'<' if little else '>'}{kind}{size}")


def data_file(header: Header) -> Path:
    """Find the data, even if the header came from another folder or from Windows."""
    name = header.text("name of data file")
    bare, folder = PureWindowsPath(name).name, header.path.parent
    near = [folder / bare] if PureWindowsPath(name).root else []
    in_any_case = [each for each in folder.iterdir() if each.name.lower() == bare.lower()]
    for file in (*near, folder / name.replace("\\", "/"), folder / bare, *in_any_case):
        if file.is_file():
            return file
    raise InputError(
        f"The data file {name!r} is missing. Put it beside the header, or correct "
        "'name of data file'."
    )


def _scaled(header: Header, data: np.ndarray) -> np.ndarray:
    """Apply STIR's factor for each frame or plane, and the others' slope and intercept."""
    scales = []
    for frame in range(1, len(data) + 1):
        key = f"image scaling factor [{frame}]"
        key = key if key in header else "image scaling factor"
        scales.append(header.numbers(key) if key in header else [1.0])
        if len(scales[-1]) not in (1, data.shape[1]):
            raise InputError(f"'{key}' needs one number, or {data.shape[1]}: one a plane.")
    keys = next((pair for pair in _RESCALES if any(key in header for key in pair)), _RESCALES[0])
    slope, intercept = header.number(keys[0], 1.0) or 1.0, header.number(keys[1], 0.0)
    scale = slope * np.array(np.broadcast_arrays(*scales))
    unit = "quantification units"
    if (scale == 1).all() and re.fullmatch(r"[-+.,\de]+", header.word(unit)):
        scale = scale * header.number(unit)  # writers that use both give the same factor twice
    if (scale == 1).all() and not intercept:
        return data
    scale = scale.reshape(*scale.shape, *[1] * (data.ndim - 2)).astype(np.float32)
    return data * scale + np.float32(intercept)
