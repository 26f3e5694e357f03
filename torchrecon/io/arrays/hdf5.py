"""HDF5 files: plain ones, and the project's own with their format version."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchrecon import __version__
from torchrecon.errors import InputError
from torchrecon.io.arrays.variables import Variable, Variables, check_version
from torchrecon.io.atomic import atomic_path
from torchrecon.io.files import reading

_MOST_UNWRITTEN = 100e6  # bytes; a smaller one may stand for its fill value


def list_hdf5(file: h5py.File) -> Variables:
    """Return the attributes and data sets of an open file, by their paths."""
    variables = {name: Variable.of(value) for name, value in file.attrs.items()}

    def visit(path: str, item: Any) -> None:
        if isinstance(item, h5py.Group):
            variables.update({f"{path}/{key}": Variable.of(v) for key, v in item.attrs.items()})
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            variables[path] = Variable(item.shape, item.dtype.itemsize, partial(read_dataset, item))

    file.visititems(visit)
    return variables


def write_hdf5(
    path: str | Path, kind: str, version: int, content: Mapping[str, Any], *, packed: bool = False
) -> None:
    """Write one of the project's formats atomically. Values of None are left out."""
    # In memory first: where the disk is full, the HDF5 library can neither write nor close.
    buffer = BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs.update(format=f"torchrecon {kind}", format_version=version)
        file.attrs["written_by"] = f"torchrecon {__version__}"
        for name, value in content.items():
            if isinstance(value, str):
                file[name] = value.replace("\0", "").encode(errors="backslashreplace").decode()
            elif value is not None:
                array = as_numpy(value)
                packing = "gzip" if packed and array.size > 1000 else None
                file.create_dataset(name, data=array, compression=packing, fletcher32=bool(packing))
    with atomic_path(path) as partial_file:
        partial_file.write_bytes(buffer.getbuffer())


@contextmanager
def open_own(path: str | Path, kind: str, version: int) -> Iterator[Variables]:
    """Yield the variables of a file that `write_hdf5` wrote as this kind."""
    with reading(path) as found, h5py.File(found, "r") as file:
        if str(file.attrs.get("format")) != f"torchrecon {kind}":
            raise InputError(f"This is not a {kind} file of torchrecon.")
        check_version(file.attrs.get("format_version"), version, kind)
        yield {name: each for name, each in list_hdf5(file).items() if name not in file.attrs}


def read_all(variables: Variables, *required: str) -> dict[str, Any]:
    """Read every variable, of which some must be there."""
    if missing := [name for name in required if name not in variables]:
        raise InputError(f"The file is incomplete: it has no {', '.join(missing)}. Run it again.")
    return {name: variable.read(name) for name, variable in variables.items()}


def group_of(stored: dict[str, Any], group: str) -> dict[str, Any]:
    """Return the members of one group, by their own names."""
    prefix = f"{group}/"
    return {name[len(prefix) :]: v for name, v in stored.items() if name.startswith(prefix)}


def as_numpy(value: Any) -> np.ndarray:
    """Return a tensor on any device, or anything else, as an array."""
    return np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)


def read_dataset(dataset: h5py.Dataset) -> Any:
    """Return the values of a data set that this file really holds."""
    if dataset.external:
        raise InputError(f"{dataset.name} is kept in another file. Save it in this one.")
    if dataset.nbytes > _MOST_UNWRITTEN and not (
        dataset.is_virtual or dataset.id.get_storage_size()
    ):
        raise InputError(
            f"{dataset.name} claims shape {dataset.shape}, but no value of it was ever written. "
            "Save the file again."
        )
    return dataset[()]
