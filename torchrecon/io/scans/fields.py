"""The fields of a study, found among the variables of a scan file."""

import math
from contextlib import suppress
from dataclasses import fields
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from torchrecon.errors import InputError
from torchrecon.io.arrays.containers import find_variable, require_variable
from torchrecon.io.arrays.variables import Variables, check_version, describe
from torchrecon.io.scans.objects import take_objects
from torchrecon.io.scans.regridding import GRID_FIELDS
from torchrecon.physics import Study
from torchrecon.physics.kinds.outdated import FRAME_FIELDS

SCAN_VERSION = 3
FIELDS = tuple(each.name for each in fields(Study) if each.init)
# Version 1 ends at notices. In a file of its kinds, a variable with a later name may mean anything:
# a half_life may be in minutes, or be in the factors already.
FIRST_FIELDS = FIELDS[: FIELDS.index("notices") + 1]
TEXT_FIELDS: tuple[str, ...] = ("modality", "units", "notices", "precorrected")
TEXT_FIELDS += ("frame_of_reference", "scatter_method", "corrected_for", "scanner")
TEXT_FIELDS += ("patient_position",)
# What a user may give. A CT is no field of a study, which holds the mu_map that is made of it.
GIVEN_FIELDS = (*FIELDS, "ct", "ct_kvp")
BOOKKEEPING = ("format", "format_version", "written_by")
_LONGEST_TEXT = 10_000


def fields_of(variables: Variables, renamed: dict[str, str], skipped: set[str]) -> dict[str, Any]:
    """Read the fields of a scan file, and its `system_order` if that is known.

    `renamed` gives the variables that hold some of the fields.
    """
    is_saved = _is_saved_scan(variables)
    objects, variables = take_objects(variables) if is_saved else ({}, variables)
    paths = {name: require_variable(variables, path) for name, path in renamed.items()}
    notices = []
    if not {"counts", "events"} & {*paths, *skipped}:
        name = "events" if _has(variables, "events") and not _has(variables, "counts") else "counts"
        paths[name] = find_variable(variables, name) or _only_array(variables)
    group = paths.get("counts", paths.get("events", "")).rpartition("/")[0]
    is_3d = _is_3d(variables, {*paths, *skipped})
    if is_3d:  # what the scan holds on its own grid and frames must follow the new ones
        skipped = skipped - {*GRID_FIELDS, *FRAME_FIELDS}
    for name in FIELDS if is_saved or is_3d else FIRST_FIELDS:
        if name not in paths and name not in skipped:
            path = find_variable(variables, f"{group}/{name}") if group else None
            if found := path or find_variable(variables, name):
                paths[name] = found
    used = {*paths.values(), *BOOKKEEPING}
    unused = [path for path in variables if path not in used and _leaf(path) not in skipped]
    if unused:
        notices.append(_unused_notice(unused, [name for name in FIELDS if name not in paths]))
    scan = {
        name: variables[path].read(path)
        for name, path in paths.items()
        if name in ("counts", "events")
        or 0 not in variables[path].shape  # MATLAB's [] means absent
    }
    if is_saved:
        scan["system_order"] = "C"  # however the matrix was first given
        scan |= {name: value for name, value in objects.items() if name not in skipped}
    return {**scan, "notices": [*str(scan.get("notices", "")).splitlines(), *notices]}


def names_a_variable(field: str, value: Any, variables: Variables) -> bool:
    """Tell whether the value given for a field is the name of one of the file's variables.

    For a field of text, that variable must hold text: `units=counts` means the word itself.
    """
    if not isinstance(value, str):
        return False
    if field not in TEXT_FIELDS:
        return not Path(value).is_file() and find_variable(variables, value) is not None
    with suppress(InputError):
        if value in variables and math.prod(variables[value].shape) <= _LONGEST_TEXT:
            return isinstance(variables[value].read(value), str)
    return False


def _has(variables: Variables, name: str) -> bool:
    return any(_leaf(path) == name for path in variables)


def _is_3d(variables: Variables, given: set[str]) -> bool:
    """Tell whether the scan has events, or names its scanner in place of the spacing of bins."""
    found = {name for name in FIELDS if name in given or _has(variables, name)}
    return "events" in given or ("scanner" in found and not found & {"bin_size", "bin_positions"})


def version_of(content: dict[str, Any]) -> int:
    """Return the oldest version that holds these fields, so that older releases read them too."""
    later = (name for name in FIELDS if name not in FIRST_FIELDS)
    if content["motion"] is not None:
        return 3
    return 2 if any(content[name] is not None for name in later) else 1


def _is_saved_scan(variables: Variables) -> bool:
    """Tell whether `save` wrote the file. The project's other formats are refused."""
    kind = variables["format"].read("format") if "format" in variables else None
    if not (
        isinstance(kind, str) and kind.startswith("torchrecon ") and "format_version" in variables
    ):
        return False
    if kind != "torchrecon scan":
        raise InputError(f"This is a {kind}, not a scan. Give the file with the counts.")
    check_version(variables["format_version"].read("format_version"), SCAN_VERSION, "scan")
    return True


def _only_array(variables: Variables) -> str:
    if len(variables) == 1:
        return next(iter(variables))
    raise InputError(
        f"There is no variable counts or events; the file holds {describe(variables)}. "
        "Name the one with the sinograms: variable=NAME."
    )


def _unused_notice(unused: list[str], missing: list[str]) -> str:
    notice = f"Not used: {', '.join(unused[:12])}{', ...' if unused[12:] else ''}."
    if options := [f"study.{_leaf(path)}={path}" for path in unused if _leaf(path) in missing]:
        notice += f" Some are read only if you name them: {' '.join(options)}."
    for path in (each for each in unused if _leaf(each) not in missing):
        alias = {"randoms": "background", "scatter": "background", "theta": "angles"}
        word = alias.get(_leaf(path), _leaf(path))
        if close := get_close_matches(word, missing, n=1, cutoff=0.75):
            return f"{notice} If {path} is {close[0]}, say so with study.{close[0]}={path}."
    return notice


def _leaf(path: str) -> str:
    return path.rpartition("/")[2].lower()
