"""NumPy's .npy and .npz files. A pickle in them is never loaded."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any
from zipfile import ZipFile

from numpy.lib import format as npy

from torchrecon.errors import InputError
from torchrecon.io.arrays.variables import Variable, Variables
from torchrecon.io.files import parsing


def list_npy(path: Path) -> Variables:
    """Return the one array of a .npy file, under the file's name."""
    return {path.stem: _variable(path.name, lambda: path.open("rb"), path.stat().st_size)}


def list_npz(archive: ZipFile) -> Variables:
    """Return the arrays of an open .npz file."""
    return {
        name: _variable(name, partial(archive.open, member), member.file_size)
        for member in archive.infolist()
        if (name := member.filename.removesuffix(".npy")) != member.filename
    }


def _variable(name: str, open_stream: Callable[[], IO[bytes]], size: int) -> Variable:
    with parsing(), open_stream() as stream:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)

    def fetch() -> Any:
        if dtype.hasobject:
            raise InputError(
                f"{name} is a pickled Python object, which could run code, and is never loaded. "
                "Save plain arrays: numpy.savez(file, counts=..., bin_size=...)."
            )
        with open_stream() as stream:
            return npy.read_array(stream, allow_pickle=False)

    claimed = math.prod(shape) * dtype.itemsize
    if claimed > size and not dtype.hasobject:
        raise InputError(
            f"The header of {name} claims shape {shape}, or {claimed / 1e9:,.3f} GB, but only "
            f"{size:,} bytes are there: the file is truncated or damaged. Copy or save it again."
        )
    return Variable(shape, dtype.itemsize, fetch)
