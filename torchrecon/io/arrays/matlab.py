"""MATLAB files: the old formats, and 7.3, which is HDF5 with its axes reversed."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy  # which imports scipy.io, a slow one, on first use

from torchrecon.io.arrays.hdf5 import read_dataset
from torchrecon.io.arrays.variables import Variable, Variables
from torchrecon.io.files import parsing


def list_mat(path: Path) -> Variables:
    """Return the variables of a file up to version 7. A struct's fields are `struct/field`."""
    variables: Variables = {}
    with parsing():
        listing = scipy.io.whosmat(path)
    for name, shape, kind in listing:
        entries = path.stat().st_size // 12 if kind == "sparse" else None
        variable = Variable(shape, 8, partial(_load, path, name), entries)
        is_struct = kind == "struct" and shape == (1, 1)
        variables |= _fields(name, variable.read(name)) if is_struct else {name: variable}
    return variables


def list_mat73(group: h5py.Group, prefix: str = "") -> Variables:
    """Return the variables of an open 7.3 file, with their axes as MATLAB shows them."""
    variables: Variables = {}
    for name, item in group.items():
        if name.startswith("#") or item is None or "MATLAB_empty" in item.attrs:
            continue
        if "MATLAB_sparse" in item.attrs:
            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            fetch = partial(_sparse, item, shape)
            variables[prefix + name] = Variable(shape, 16, fetch, len(item.get("data", ())))
        elif isinstance(item, h5py.Group):
            variables |= list_mat73(item, f"{prefix}{name}/")
        else:
            fetch = partial(_dense, item)
            variables[prefix + name] = Variable(item.shape[::-1], item.dtype.itemsize, fetch)
    return variables


def _load(path: Path, name: str) -> Any:
    return scipy.io.loadmat(path, variable_names=[name])[name]


def _fields(name: str, value: Any) -> Variables:
    if not (isinstance(value, np.ndarray) and value.dtype.names and value.size == 1):
        return {name: Variable.of(value)}
    parts = (_fields(f"{name}/{field}", value[field].item()) for field in value.dtype.names)
    return {path: variable for part in parts for path, variable in part.items()}


def _dense(dataset: h5py.Dataset) -> Any:
    values = np.asarray(read_dataset(dataset)).T
    if dataset.attrs.get("MATLAB_class") in (b"char", "char"):
        return values.astype("<u2").tobytes().decode("utf-16-le")
    return values


def _sparse(group: h5py.Group, shape: tuple[int, int]) -> Any:
    rows, starts = (group[name][()].astype(np.int64) for name in ("ir", "jc"))
    return scipy.sparse.csc_array((group["data"][()], rows, starts), shape=shape)
