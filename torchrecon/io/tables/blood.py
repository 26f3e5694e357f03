"""Blood samples from a PET-BIDS file, any other table, or a STIR plasma file."""

import re
from pathlib import Path

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.files import naming
from torchrecon.io.tables.cells import layouts
from torchrecon.io.tables.headings import Column
from torchrecon.io.tables.number_lists import data_rows, parse_grid
from torchrecon.io.tables.sidecar import Sidecar, find_sidecar
from torchrecon.io.tables.table import NoHeader, Table, read_table
from torchrecon.io.units import activity_factor
from torchrecon.kinetics.input_function import InputFunction

TIME = ("time", "blood_time", "sample_time", "t", "times")
PLASMA = ("plasma_radioactivity", "plasma", "plasma_activity", "total_plasma")
PARENT_PLASMA = ("parent_plasma", "plasma_parent", "metabolite_corrected_plasma", "aif", "cp")
WHOLE_BLOOD = ("whole_blood_radioactivity", "whole_blood", "blood", "whole_blood_activity", "wb")
FRACTION = ("metabolite_parent_fraction", "parent_fraction", "parent", "plasma_parent_fraction")

_OTHER_BIDS = re.compile(r"metabolite(polar|lipophilic)fraction|hplcrecoveryfractions")
_LARGEST_FRACTION = 1.2  # a measured fraction may pass 1 by its noise


def read_blood(
    path: str | Path, units: str | None = None, stored_units: str | None = None
) -> tuple[InputFunction, tuple[str, ...]]:
    """Return the input function of a file, and what was assumed in reading it.

    Plasma is multiplied by its parent fraction. The curves are converted to `units` from the unit
    that the headings or the sidecar declare, or from `stored_units` if that is given.
    """
    try:
        table = read_table(path, TIME)
    except NoHeader:
        samples = _read_stir_plasma(path)
        if samples is None:
            raise
        declared, notices = None, []
    else:
        samples, declared = _read_columns(table, find_sidecar(path, inherit="blood"))
        notices = table.notices
    declared = stored_units or declared
    with naming(path):
        blood = InputFunction.measured(*samples, units=declared)
        factor = activity_factor(declared, units)
    if factor != 1:
        notices.append(f"Blood was converted from {declared} to {units}.")
    elif units and not declared:
        notices.append(f"{path} declares no unit: it is taken to be the tissue's, {units}.")
    return blood.scaled(factor, units if declared else None), tuple(notices)


def _read_columns(table: Table, sidecar: Sidecar) -> tuple[list[np.ndarray | None], str | None]:
    """Return time, plasma, whole blood and parent fraction, and the unit of the two curves."""
    time, total, parent, whole, fraction = used = [
        _filled(table, names) for names in (TIME, PLASMA, PARENT_PLASMA, WHOLE_BLOOD, FRACTION)
    ]
    plasma = parent or total
    if time is None or plasma is None:
        raise InputError(
            f"{table.path} has no plasma values: its columns are "
            f"{', '.join(column.heading for column in table.columns[:8])}. "
            "Name the plasma column plasma_radioactivity, and fill it in."
        )
    _note_unused(table, used, corrected=bool(parent or fraction))
    plasma_unit = sidecar.column_unit(plasma, PLASMA[:1])
    whole = whole or (total if parent else None)
    blood_unit = sidecar.column_unit(whole, WHOLE_BLOOD[:1]) if whole else None
    if whole is None:
        table.notices.append(f"{table.path} has no whole blood: plasma stands in for it.")
    return [
        _sample_times(table, time, sidecar.column_unit(time, TIME[:1])),
        table.numbers(plasma),
        table.numbers(whole) * activity_factor(blood_unit, plasma_unit) if whole else None,
        _parent_fraction(table, fraction, sidecar) if fraction and not parent else None,
    ], plasma_unit or blood_unit


def _filled(table: Table, names: tuple[str, ...]) -> Column | None:
    column = table.find(names)
    return None if column is None or np.isnan(table.numbers(column)).all() else column


def _sample_times(table: Table, column: Column, unit: str | None) -> np.ndarray:
    time = table.seconds(column, unit)
    for index in np.flatnonzero(np.diff(time) <= 0)[:1]:
        cause = "repeat" if time[index] == time[index + 1] else "are not sorted"
        raise InputError(
            f"{table.path}, line {table.rows[index + 1].line}: the blood times {cause}: "
            f"{time[index + 1]:g} s follows {time[index]:g} s. "
            "Sort the rows by increasing time, with each time once."
        )
    return time


def _parent_fraction(table: Table, column: Column, sidecar: Sidecar) -> np.ndarray:
    values = table.numbers(column)
    unit = (sidecar.column_unit(column, FRACTION[:1]) or "").lower()
    signed = any(row[column.index].endswith("%") for row in table.rows)
    # A spreadsheet stores 95% as 0.95 under the same heading.
    if unit in ("%", "percent") and not signed and np.nanmax(values) > _LARGEST_FRACTION:
        values = values / 100
    for index in np.flatnonzero((values < 0) | (values > _LARGEST_FRACTION))[:1]:
        raise InputError(
            f"{table.path}, line {table.rows[index].line}: a parent fraction of {values[index]:g} "
            f"is not between 0 and 1. If it is a percentage, head the column '{column.name} [%]'."
        )
    return values


def _note_unused(table: Table, used: list[Column | None], *, corrected: bool) -> None:
    """Say which columns are ignored, and refuse one that may be a misspelt parent fraction."""
    known = [table.find(names) for names in (PLASMA, PARENT_PLASMA, WHOLE_BLOOD, FRACTION)] + used
    unused = [c for c in table.columns if c not in known and not _OTHER_BIDS.fullmatch(c.key)]
    for column in unused:
        if not corrected and re.search("parent|metab|(?<!free)frac", column.key):
            raise InputError(
                f"{table.path}: the column {column.heading!r} is not understood. Name it "
                f"{FRACTION[0]} if that is what it holds, or else remove it."
            )
    if unused:
        names = ", ".join(column.heading for column in unused)
        table.notices.append(f"{table.path}: these columns are not used: {names}.")
    if not corrected:
        table.notices.append(f"{table.path} has no parent fraction: all plasma counts as parent.")


def _read_stir_plasma(path: str | Path) -> list[np.ndarray | None] | None:
    """Read a count, then that many rows of time, plasma and whole blood; None for other files."""
    for layout in layouts(path):
        rows = data_rows(layout)
        if len(rows) > 1 and rows[0].width == 1 and rows[0][0].isdecimal():
            grid = parse_grid(path, rows[1:], layout.delimiter)
            if grid is None or grid.shape[1] != 3:
                continue
            if len(grid) != float(rows[0][0]):
                raise InputError(
                    f"{path} announces {rows[0][0]} samples, but has {len(grid)}. "
                    "Check that it is complete, and correct its first line."
                )
            return list(grid.T)
    return None
