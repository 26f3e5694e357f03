"""The variables of a MATLAB, NumPy or HDF5 file as a table: vectors of one length are columns."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.arrays.containers import open_variables
from torchrecon.io.files import reading
from torchrecon.io.tables.cells import Layout, Row
from torchrecon.io.tables.headings import as_key
from torchrecon.io.tables.remarks import remark_key

_MOST_VALUES = 1_000_000
_NAMES = {"names", "regions", "regionnames", "roinames", "rois", "labels", "voinames"}
_FRAMES = {"frames", "frametimes"}


def array_layouts(path: Path) -> list[Layout]:
    """Return a table for each length that the file's vectors have."""
    arrays, remarks, others = _contents(path)
    names = {name: v for name, v in arrays.items() if _key(name) in _NAMES and v.dtype.kind == "U"}
    if any(name.startswith("roi_info/") for name in names):  # Magia's files count in minutes
        remarks.setdefault("timeunit", "min")
    arrays = {name: values for name, values in arrays.items() if name not in names}
    lists = [values.ravel().tolist() for values in names.values()]
    lengths = {len(v) for name, v in arrays.items() if v.ndim == 1 or _key(name) in _FRAMES}
    lengths |= {v.shape[-1] for name, v in arrays.items() if _key(name) in _FRAMES}
    return [_layout(arrays, length, lists, remarks, others) for length in sorted(lengths)[::-1]]


def _contents(path: Path) -> tuple[dict[str, np.ndarray], dict[str, str], list[str]]:
    """Return the vectors and matrices, the remarks, and the names of all the rest."""
    arrays, remarks, others = {}, {}, []
    with reading(path), open_variables(path) as variables:
        for name, variable in variables.items():
            remark = remark_key(_key(name))
            try:
                small = math.prod(variable.shape) <= _MOST_VALUES
                values = _plain(variable.read(name)) if small else None
            except InputError:
                if remark or _key(name) in _NAMES:
                    raise
                values = None
            if values is not None and values.size == 1 and remark:
                only = values.item()
                remarks[remark] = f"{only:.10g}" if isinstance(only, float) else str(only)
            elif values is not None and values.size and (values.ndim or _key(name) in _NAMES):
                arrays[name] = values
            else:
                others.append(name)
    return arrays, remarks, others


def _plain(value: Any) -> np.ndarray | None:
    """Return numbers or texts with at most two axes; None for anything else."""
    values = np.asarray(value).squeeze()
    if values.dtype.kind == "O":  # a cell array, of use only if each cell is one text
        cells = [np.asarray(cell) for cell in values.ravel()]
        if not all(cell.size == 1 and cell.dtype.kind in "SU" for cell in cells):
            return None
        values = np.array([cell.item() for cell in cells]).reshape(values.shape)
    if values.dtype.kind in "SU" and values.ndim < 2:
        return np.asarray(np.char.strip(values.astype(str)))
    return values.astype(float) if values.dtype.kind in "biuf" and values.ndim < 3 else None


def _layout(
    arrays: dict[str, np.ndarray],
    length: int,
    lists: list[list[str]],
    remarks: dict[str, str],
    others: list[str],
) -> Layout:
    header: list[str] = []
    columns: list[np.ndarray] = []
    notices = []
    for name, values in arrays.items():
        if length in values.shape:
            block = np.atleast_2d(values.T if len(values) == length else values)
            header += _headings(name, len(block), lists)
            columns += list(block)
        if values.shape == (length, length):
            notices.append(f"{name} is square: each of its rows is taken to be one time.")
    if unused := others + [name for name, values in arrays.items() if length not in values.shape]:
        notices.append(f"these variables are not used: {', '.join(unused[:12])}.")
    cells = zip(*(map(_cell, column.tolist()) for column in columns), strict=True)
    rows = [Row(number, list(row)) for number, row in enumerate([header, *cells])]
    return Layout([row for row in rows if any(row.cells)], remarks=remarks, notices=tuple(notices))


def _headings(name: str, count: int, lists: list[list[str]]) -> list[str]:
    leaf = name.rpartition("/")[2]
    if count == 1:
        return [leaf]
    if count == 2 and _key(name) in _FRAMES:
        return ["frame_start", "frame_end"]
    numbered = [f"{leaf} {number + 1}" for number in range(count)]
    return next((names for names in lists if len(names) == count), numbered)


def _cell(value: float | str) -> str:
    # With an exponent, no number can be mistaken for one with groups of thousands.
    if isinstance(value, str):
        return value
    return str(int(value)) if value.is_integer() else f"{value:.17e}"


def _key(name: str) -> str:
    return as_key(name.rpartition("/")[2])
