"""Files of named arrays, told apart by their first bytes and not by their names."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from zipfile import ZipFile

import h5py

from torchrecon.errors import InputError, nearest_names
from torchrecon.io.arrays.hdf5 import list_hdf5
from torchrecon.io.arrays.matlab import list_mat, list_mat73
from torchrecon.io.arrays.numpy_files import list_npy, list_npz
from torchrecon.io.arrays.octave import SAVE_AS_V7
from torchrecon.io.arrays.variables import Variables, describe
from torchrecon.io.files import first_bytes, parsing, suffix_of

_SUFFIXES = {".npy": "npy", ".npz": "npz", ".h5": "hdf5", ".hdf5": "hdf5", ".mat": "mat"}


def format_of(path: Path) -> str | None:
    """Return npy, npz, hdf5, mat, mat73, nifti, interfile or dicom; None for anything else."""
    if path.is_dir():
        return "dicom"
    start, suffix = first_bytes(path, 2048), suffix_of(path)
    text = start.replace(b"\0", b"").upper()
    is_workbook = suffix == ".xlsx" or b".xml" in start[:80] or b".rels" in start[:80]
    signs = {
        "npy": start.startswith(b"\x93NUMPY"),
        "npz": start.startswith(b"PK")
        and not is_workbook
        and suffix not in (".pt", ".pth", ".ckpt"),
        "mat73": start[512:516] == b"\x89HDF" and (b"MATLAB" in start[:16] or suffix == ".mat"),
        "hdf5": start.startswith(b"\x89HDF"),
        "mat": start.startswith((b"MATLAB", b"# Created by Octave")),
        "dicom": start[128:132] == b"DICM" or suffix in (".dcm", ".ima"),
        "nifti": suffix == ".nii" or start[344:348] in (b"ni1\0", b"n+1\0"),
        "interfile": b"INTERFILE" in text or suffix in (".hs", ".hv", ".h33"),
        "ecat": start.startswith(b"MATRIX7"),
        "analyze": suffix == ".hdr" and start[:4] in (b"\x5c\x01\0\0", b"\0\0\x01\x5c"),
        "mgh": suffix in (".mgz", ".mgh"),
    }
    return next((name for name, found in signs.items() if found), _SUFFIXES.get(suffix))


def is_container(kind: str | None) -> bool:
    """Tell whether files of this format hold named arrays."""
    return kind in ("npy", "npz", "hdf5", "mat", "mat73")


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """Yield the variables of a container, without reading their values."""
    kind = format_of(path)
    if kind == "npy":
        yield list_npy(path)
    elif kind == "npz":
        with ZipFile(path) as archive:
            yield list_npz(archive)
    elif kind == "mat":
        yield list_mat(path)
    else:
        with h5py.File(path, "r") as file:
            with parsing():
                if any("OCTAVE_NEW_FORMAT" in getattr(v, "attrs", ()) for v in file.values()):
                    raise InputError(f"The file is in Octave's own HDF5 layout. {SAVE_AS_V7}")
                variables = list_mat73(file) if kind == "mat73" else list_hdf5(file)
            yield variables


def find_variable(variables: Variables, name: str) -> str | None:
    """Return the path of the variable of this name, in any letter case and in any one group."""
    if name in variables:
        return name
    wanted = "/" + name.lower().replace(".", "/").strip("/")
    found = [path for path in variables if f"/{path.lower()}".endswith(wanted)]
    if len(found) > 1:
        raise InputError(f"{name} could be any of {', '.join(found)}. Name one in full.")
    return found[0] if found else None


def require_variable(variables: Variables, name: str) -> str:
    """Return the path of the variable of this name, which must be there."""
    path = find_variable(variables, name)
    if path is None:
        offer = nearest_names(name, variables) if variables else f"It holds {describe(variables)}."
        raise InputError(f"There is no variable {name!r}. {offer}")
    return path
