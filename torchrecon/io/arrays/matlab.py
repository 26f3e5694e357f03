"""MATLAB files: the old formats, and 7.3, which is HDF5 with its axes reversed."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy  # which imports scipy.io, a slow one, on first use

from torchrecon.errors import InputError
from torchrecon.io.arrays.hdf5 import read_dataset
from torchrecon.io.arrays.matlab_objects import load_objects, undecoded
from torchrecon.io.arrays.octave import SAVE_AS_V7, list_octave
from torchrecon.io.arrays.variables import Variable, Variables, joined
from torchrecon.io.files import first_bytes, parsing

_WORKSPACE = "__function_workspace__"
_PLAIN_CLASSES = {"double", "single", "logical", "char", "cell"}
_PLAIN_CLASSES |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def list_mat(path: Path) -> Variables:
    """Return the variables of a file up to version 7. A struct's fields are `struct/field`."""
    start = first_bytes(path, 512)
    if not start.startswith(b"MATLAB"):
        if b"# name: " in start or b"# Created by Octave" in start:
            return list_octave(path)
        _refuse_other_forms(start)
    elif start[116:124].strip(b" \0") and _has_objects(path):
        loaded = load_objects(path, "The file holds a MATLAB string, table or other object")
        return joined(_fields(name, value) for name, value in loaded.items())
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
        if _is_object(item):
            variables |= _object(item)
        elif "MATLAB_sparse" in item.attrs:
            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            fetch = partial(_sparse, item, shape)
            variables[prefix + name] = Variable(shape, 16, fetch, len(item.get("data", ())))
        elif isinstance(item, h5py.Group):
            variables |= list_mat73(item, f"{prefix}{name}/")
        else:
            fetch = partial(_dense, item)
            variables[prefix + name] = Variable(item.shape[::-1], item.dtype.itemsize, fetch)
    return variables


def _refuse_other_forms(start: bytes) -> None:
    """Name what else `save` writes under the suffix .mat."""
    only_numbers = not start.strip(b"0123456789+-.eENaAInf \t\r\n")
    forms = {
        "in Octave's own binary format": start.startswith(b"Octave-1-"),
        "compressed with gzip": start.startswith(b"\x1f\x8b"),
        "bare numbers without names, as from save -ascii": only_numbers,
    }
    for form in (form for form, found in forms.items() if found):
        raise InputError(f"The file is {form}. {SAVE_AS_V7}")


def _has_objects(path: Path) -> bool:
    """Tell whether a file with a subsystem holds objects, and not only function handles."""
    with warnings.catch_warnings(), parsing():
        warnings.simplefilter("ignore")  # SciPy calls every object None, and warns of the repeats
        workspace = scipy.io.loadmat(path, variable_names=[_WORKSPACE]).get(_WORKSPACE)
    return workspace is not None and b"FileWrapper__" in workspace.tobytes()


def _is_object(item: Any) -> bool:
    kind = item.attrs.get("MATLAB_class")
    is_handle = isinstance(item, h5py.Dataset) and _class_of(item) not in _PLAIN_CLASSES
    return "MATLAB_object_decode" in item.attrs or (kind is not None and is_handle)


def _class_of(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _object(item: Any) -> Variables:
    """Return a string, or the columns of a table. The file itself has only a handle here."""
    name, kind = item.name.lstrip("/"), _class_of(item)
    top, what = name.partition("/")[0], f"{name} is a MATLAB {kind}"
    try:
        if kind not in ("string", "table") or "#subsystem#" not in item.file:
            raise undecoded(what)
        fields = _fields(top, load_objects(Path(item.file.filename), what, [top]).get(top))
    except InputError as error:
        return {name: Variable.unreadable(str(error))}
    return {path: each for path, each in fields.items() if f"{path}/".startswith(f"{name}/")}


def _load(path: Path, name: str) -> Any:
    return scipy.io.loadmat(path, variable_names=[name])[name]


def _fields(name: str, value: Any) -> Variables:
    if hasattr(value, "columns"):  # a table, as a data frame
        return joined(_fields(f"{name}/{key}", value[key].to_numpy()) for key in value.columns)
    if not isinstance(value, np.ndarray):
        if scipy.sparse.issparse(value):
            return {name: Variable.of(value)}
        return {name: Variable.unreadable(str(undecoded(f"{name} is a MATLAB object")))}
    if value.dtype.names and value.size == 1:
        return joined(_fields(f"{name}/{key}", value[key].item()) for key in value.dtype.names)
    return {name: Variable.of(np.array(value.tolist()) if value.dtype.kind == "T" else value)}


def _dense(dataset: h5py.Dataset) -> Any:
    if _class_of(dataset) == "cell":
        items = [dataset.file[reference] for reference in dataset[()].ravel()]
        if any(_class_of(item) != "char" for item in items):
            raise InputError(f"{dataset.name[1:]} is a cell array. Save it as a plain array.")
        texts = ["" if "MATLAB_empty" in item.attrs else _dense(item) for item in items]
        return np.array(texts).reshape(dataset.shape).T
    values = np.asarray(read_dataset(dataset)).T
    if _class_of(dataset) != "char":
        return values
    rows = values if values.ndim == 2 and min(values.shape) > 1 else [values]
    return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in rows]).squeeze()


def _sparse(group: h5py.Group, shape: tuple[int, int]) -> Any:
    rows, starts = (group[name][()].astype(np.int64) for name in ("ir", "jc"))
    return scipy.sparse.csc_array((group["data"][()], rows, starts), shape=shape)
