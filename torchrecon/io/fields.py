"""The fields of a study: found among a file's variables, or each given as a file of its own."""

from dataclasses import fields
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from torchrecon.errors import InputError
from torchrecon.io.columns import read_columns
from torchrecon.io.containers import (
    find_variable,
    format_of,
    is_container,
    open_variables,
    require_variable,
)
from torchrecon.io.files import reading
from torchrecon.io.images import read_image
from torchrecon.io.interfile import read_interfile_scan
from torchrecon.io.system import with_sparse_matrices
from torchrecon.io.variables import Variables, check_version, describe
from torchrecon.physics import Study

SCAN_VERSION = 1
FIELDS = tuple(each.name for each in fields(Study) if each.init)
TEXT_FIELDS = ("modality", "units", "notices", "precorrected")
IMAGE_FIELDS = ("mu_map", "labels", "truth")
_BOOKKEEPING = ("format", "format_version", "written_by")


def fields_of(variables: Variables, renamed: dict[str, str], skipped: set[str]) -> dict[str, Any]:
    """Read the fields of a scan file. `renamed` gives the variables that hold some of them."""
    _check_kind(variables)
    paths = {name: require_variable(variables, path) for name, path in renamed.items()}
    notices = []
    if "counts" not in paths and "counts" not in skipped:
        paths["counts"] = find_variable(variables, "counts") or _only_array(variables)
    group = paths.get("counts", "").rpartition("/")[0]
    for name in FIELDS:
        if name not in paths and name not in skipped:
            path = find_variable(variables, f"{group}/{name}") if group else None
            if found := path or find_variable(variables, name):
                paths[name] = found
    used = {*paths.values(), *_BOOKKEEPING}
    unused = [path for path in variables if path not in used and _leaf(path) not in skipped]
    if unused:
        notices.append(_unused_notice(unused, [name for name in FIELDS if name not in paths]))
    scan = {
        name: variables[path].read(path)
        for name, path in paths.items()
        if name == "counts" or 0 not in variables[path].shape  # MATLAB's [] means absent
    }
    return {**scan, "notices": [*str(scan.get("notices", "")).splitlines(), *notices]}


def read_field(name: str, source: str | Path, units: str | None) -> dict[str, Any]:
    """Return a field from `FILE` or `FILE:VARIABLE`, and any that the file gives with it.

    An image file gives a `Volume`. Blood is converted to `units`.
    """
    file, variable = str(source), None
    if not Path(file).exists() and Path(file.rpartition(":")[0]).is_file():
        file, _, variable = file.rpartition(":")
    if not Path(file).suffix and not Path(file).exists():
        raise InputError(
            f"{name}={source} is not a number, a variable of the scan or a file that exists. "
            "Write numbers without their unit, and lists as [1,2]."
        )
    with reading(file) as path:
        kind = format_of(path)
        if is_container(kind):
            with open_variables(path) as listed:
                return {name: _pick(with_sparse_matrices(listed), name, variable)}
        if kind is None:
            return read_columns(path, name, units)
        if name in IMAGE_FIELDS:
            return {name: read_image(path)}
        if kind == "interfile" and name in ("counts", "factors", "background"):
            return {name: read_interfile_scan(path)["counts"]}
        raise InputError(f"{name} cannot be read from an image. Use .npy, .npz, .h5 or .mat.")


def _pick(variables: Variables, name: str, variable: str | None) -> Any:
    if variable is not None:
        path = require_variable(variables, variable)
    else:
        candidates = [path for path in variables if path not in _BOOKKEEPING]
        sparse = [path for path in candidates if variables[path].entries is not None]
        candidates = sparse if name == "system" and sparse else candidates
        only = candidates[0] if len(candidates) == 1 else ""
        path = find_variable(variables, name) or only
    if not path:
        raise InputError(
            f"There is no variable {name}; the file holds {describe(variables)}. "
            f"Name one: study.{name}=FILE:VARIABLE."
        )
    return variables[path].read(path)


def _check_kind(variables: Variables) -> None:
    kind = variables["format"].read("format") if "format" in variables else None
    if isinstance(kind, str) and kind.startswith("torchrecon ") and "format_version" in variables:
        if kind != "torchrecon scan":
            raise InputError(f"This is a {kind}, not a scan. Give the file with the counts.")
        check_version(variables["format_version"].read("format_version"), SCAN_VERSION, "scan")


def _only_array(variables: Variables) -> str:
    if len(variables) == 1:
        return next(iter(variables))
    raise InputError(
        f"There is no variable counts; the file holds {describe(variables)}. "
        "Name the one with the sinograms: variable=NAME."
    )


def _unused_notice(unused: list[str], missing: list[str]) -> str:
    notice = f"Not used: {', '.join(unused[:12])}{', ...' if unused[12:] else ''}."
    for path in unused:
        alias = {"randoms": "background", "scatter": "background", "theta": "angles"}
        word = alias.get(_leaf(path), _leaf(path))
        if close := get_close_matches(word, missing, n=1, cutoff=0.75):
            return f"{notice} If {path} is {close[0]}, say so with study.{close[0]}={path}."
    return notice


def _leaf(path: str) -> str:
    return path.rpartition("/")[2].lower()
