"""What each column of a blood table is, by its heading, its unit and the name of its file."""

import re
from pathlib import Path

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.tables.frame_files import DURATION, END, START
from torchrecon.io.tables.headings import Column
from torchrecon.io.tables.sidecar import Sidecar
from torchrecon.io.tables.table import Table
from torchrecon.io.units import is_unit, is_unit_of_values

TIME = ("time", "blood_time", "sample_time", "t", "times", "abss")
ROLES = {
    "plasma": ("plasma_radioactivity", "plasma", "plasma_activity", "total_plasma", "plasma.1"),
    "parent_plasma": (
        *("parent_plasma", "plasma_parent", "metabolite_corrected_plasma", "aif", "cp"),
        *("parent_activity", "parent_concentration", "parent_radioactivity", "cpl_metabcorr"),
    ),
    "whole_blood": (
        *("whole_blood_radioactivity", "whole_blood", "blood", "whole_blood_activity", "wb"),
        "cbl_dispcorr",
    ),
    "parent_fraction": (
        *("metabolite_parent_fraction", "parent_fraction", "plasma_parent_fraction"),
        "parent_fraction.1",
    ),
    "plasma_ratio": (
        *("plasma_ratio", "plasma_fraction", "plasma_fraction.1", "plasma_blood_ratio"),
        *("plasma_to_blood_ratio", "plasma_whole_blood_ratio", "plasma_to_whole_blood_ratio"),
    ),
}
ACTIVITIES = ("plasma", "parent_plasma", "whole_blood")

_ANY_CURVE = re.compile(r"values?|activity|radioactivity|concentration|curve1")
_OTHER_BIDS = re.compile(r"metabolite(polar|lipophilic)fraction|hplcrecoveryfractions")
_FRACTION_UNITS = ("%", "percent", "1/1", "1", "fraction", "ratio", "unitless")
# The first that a file's name matches says what its one curve is.
_IN_NAMES = {
    "plasma_ratio": r"plasma.*ratio|plasmafraction",
    "parent_fraction": r"(parent|metab).*frac",
    "parent_plasma": r"parent|(?<!un)metab\w*?(?<!un)corr",
    "plasma": r"plasma",
    "whole_blood": r"wholeblood",
}
AUTOMATIC = r"auto(sampler|matic)?|continuous|abss"
SAMPLING = rf"manual|discrete|{AUTOMATIC}"
_ROLE_WORDS = re.compile(
    rf"{SAMPLING}|whole|blood|plasma|parent|fraction|frac|ratio|(radio)?activity|total|curve"
    r"|metab(olites?)?|corr(ected)?|(?<![a-z])(to|wb)(?![a-z])|[\W_]"
)


def scan_in_name(path: Path) -> str | None:
    """Return a name without its words for a curve, as `s1` of `S1_Plasma`; None if it has none."""
    stem = path.stem.lower()
    return _ROLE_WORDS.sub("", stem) if re.search("blood|plasma|parent|metab", stem) else None


def is_blood(table: Table) -> bool:
    """Tell whether a table with one time a row holds blood samples, and not regions."""
    found = {role for role, names in ROLES.items() if table.find(names)}
    return bool(found & {"plasma", "parent_fraction"}) or 0 < len(found) == len(table.columns) - 1


def blood_columns(table: Table, sidecar: Sidecar, skipped: list[Column]) -> dict[str, Column]:
    """Return the columns that are filled in, by role. The others get a notice."""
    found = {role: column for role, names in ROLES.items() if (column := table.find(names))}
    timing = [*skipped, *map(table.find, (TIME, START, END, DURATION))]
    curves = [c for c in table.columns if c not in timing and not _OTHER_BIDS.fullmatch(c.key)]
    for role, column in [("parent", table.find(("parent",))), *found.items()]:
        if column is not None:
            found.pop(role, None)
            meant = _role_by_unit(table, role, column, sidecar, alone=len(curves) == 1)
            if found.setdefault(meant, column) != column:
                raise InputError(
                    f"{table.path}: the columns {found[meant].heading!r} and {column.heading!r} "
                    "mean the same thing. Remove or rename one."
                )
    if len(curves) == 1 and not table.is_assigned(curves[0]):
        found = _role_by_file(table, curves[0], found)
    filled = {role: c for role, c in found.items() if not np.isnan(table.numbers(c)).all()}
    _note_unused(table, [column for column in curves if column not in found.values()], filled)
    return filled


def unit_of(role: str, column: Column, sidecar: Sidecar) -> str | None:
    return sidecar.column_unit(column, ROLES.get(role, ())[:1])


def _role_by_unit(table: Table, role: str, column: Column, sidecar: Sidecar, alone: bool) -> str:
    """A column with a unit of activity is no fraction, and one in % is no activity."""
    unit = unit_of(role, column, sidecar) or ""
    is_fraction = unit.lower() in _FRACTION_UNITS
    is_activity = is_unit_of_values(unit) and not is_fraction
    is_activity &= unit.lower().replace(".", "") != "au"
    if role == "parent":
        whole_file = alone and is_unit(sidecar.units or "") and not unit
        return "parent_plasma" if is_activity or whole_file else "parent_fraction"
    if role == "parent_plasma" and is_fraction:
        return "parent_fraction"
    if is_fraction if role in ACTIVITIES else is_activity:
        kind = "an activity" if role in ACTIVITIES else "a fraction"
        raise InputError(
            f"{table.path}: the column {column.heading!r} is named as {kind}, but is in {unit}. "
            "Correct its name or its unit: the parent's activity is called parent_plasma, and its "
            "share parent_fraction."
        )
    return role


def _role_by_file(table: Table, column: Column, found: dict[str, Column]) -> dict[str, Column]:
    """PMOD heads any curve `value`, and corrected plasma `plasma`: its file's name must tell."""
    path = Path(table.path)
    name = re.sub(r"[\W_]", "", path.stem.lower())
    role = next((role for role, words in _IN_NAMES.items() if re.search(words, name)), None)
    if "plasma" in found and role == "parent_plasma":
        table.notices.append(f"{path}: by its name, its plasma is corrected for metabolites.")
        return {role: column}
    is_turku = path.suffix.lower() in (".dft", ".kbq")
    if found or not (is_turku or _ANY_CURVE.fullmatch(column.key)):
        return found
    if role == "parent_plasma" and (column.unit or "").lower() in _FRACTION_UNITS:
        role = "parent_fraction"
    if role is None and is_turku:  # their names end in ap for arterial plasma, ab for blood
        role = "whole_blood" if name.endswith(("ab", "vb", "blo", "blood")) else "plasma"
    if role is None:
        return found
    table.notices.append(
        f"{path}: by the file's name, {column.heading!r} is taken as {role.replace('_', ' ')}. "
        "Say otherwise with blood_columns."
    )
    return {role: column}


def _note_unused(table: Table, unused: list[Column], filled: dict[str, Column]) -> None:
    """Say which columns are ignored, and refuse one that may be a misspelt parent fraction."""
    corrected = filled.keys() & {"parent_plasma", "parent_fraction"}
    for column in unused:
        if not corrected and re.search("parent|metab|(?<!free)frac", column.key):
            raise InputError(
                f"{table.path}: the column {column.heading!r} is not understood. Name it "
                "metabolite_parent_fraction or parent_plasma if that is what it holds, say so with "
                "blood_columns.parent_plasma=HEADING or the like, or else remove it."
            )
    if unused:
        names = ", ".join(column.heading for column in unused)
        table.notices.append(f"{table.path}: these columns are not used: {names}.")
