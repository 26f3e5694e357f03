"""One file of blood samples: a PET-BIDS recording, any other table, or a STIR plasma file."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.tables.blood_columns import ACTIVITIES, TIME, blood_columns, unit_of
from torchrecon.io.tables.blood_files import is_automatic
from torchrecon.io.tables.cells import layouts
from torchrecon.io.tables.dialects import holds_arrays
from torchrecon.io.tables.frame_files import START, frames_of
from torchrecon.io.tables.headings import Column
from torchrecon.io.tables.number_lists import data_rows, parse_grid
from torchrecon.io.tables.remarks import as_sidecar
from torchrecon.io.tables.selection import Select, keep_one_scan
from torchrecon.io.tables.sidecar import Sidecar, find_sidecar
from torchrecon.io.tables.table import NoHeader, Table, read_table
from torchrecon.io.units import is_concentration
from torchrecon.kinetics.blood_samples import Samples

_LARGEST_FRACTION = 1.2  # a measured fraction may pass 1 by its noise
_LARGEST_RATIO = 50.0


@dataclass(eq=False)
class Recording:
    """The curves of one file.

    Attributes:
        curves: By their role, such as `plasma`.
        units: Of those that are activities.
        headings: Of all the file's columns.
        is_stir: Whether it is in STIR's format.
    """

    path: Path
    curves: dict[str, Samples]
    units: dict[str, str | None] = field(default_factory=dict)
    sidecar: Sidecar = field(default_factory=Sidecar)
    notices: list[str] = field(default_factory=list)
    headings: tuple[str, ...] = ()
    is_stir: bool = False


def read_recording(path: Path, columns: dict[str, str], select: Select) -> Recording:
    """Read the samples of one scan in one file."""
    try:
        table = _table_of(path, columns)
    except NoHeader as error:
        if (grid := _read_stir_plasma(path)) is None:
            raise NoHeader(f"{error} Or say which it is: blood_columns.time=HEADING.") from None
        curves = {"plasma": Samples(*grid[:2]), "whole_blood": Samples(*grid[::2])}
        return Recording(path, curves, is_stir=True)
    sidecar = as_sidecar(table.remarks, path) | find_sidecar(path, inherit="blood")
    clock = table.find(TIME) or table.find(START)
    assert clock is not None
    labels = keep_one_scan(table, select, [clock])
    if table.find(TIME):
        time = _sample_times(table, clock, sidecar.column_unit(clock, TIME[:1]))
    else:
        time = frames_of(table, sidecar).middle.numpy()
        table.notices.append(f"{path}: each sample is placed at the middle of its frame.")
    headings = tuple(column.heading for column in table.columns)
    recording = Recording(path, {}, {}, sidecar, table.notices, headings)
    for role, column in blood_columns(table, sidecar, labels).items():
        unit = unit_of(role, column, sidecar)
        if role in ACTIVITIES:
            recording.units[role] = unit or _unit_of_all(table, sidecar)
        values = table.numbers(column) if role in ACTIVITIES else _share(table, role, column, unit)
        automatic = role == "whole_blood" and is_automatic(path)
        recording.curves[role] = Samples(time, values, automatic)
    return recording


def _table_of(path: Path, columns: dict[str, str]) -> Table:
    try:
        return read_table(path, TIME, columns)
    except NoHeader as error:
        try:
            return read_table(path, START, columns)
        except NoHeader:
            raise error from None


def _unit_of_all(table: Table, sidecar: Sidecar) -> str | None:
    """Return the unit that PMOD writes over the end times, or that of the whole file."""
    end = table.find(("end",))
    return end.unit if end and end.unit and is_concentration(end.unit) else sidecar.units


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


def _share(table: Table, role: str, column: Column, unit: str | None) -> np.ndarray:
    """Return a parent fraction, or the ratio of plasma to whole blood."""
    values = table.numbers(column)
    largest = _LARGEST_FRACTION if role == "parent_fraction" else _LARGEST_RATIO
    signed = any(row[column.index].endswith("%") for row in table.rows)
    # A spreadsheet stores 95% as 0.95 under the same heading.
    if (unit or "").lower() in ("%", "percent") and not signed and np.nanmax(values) > largest:
        values = values / 100
    for index in np.flatnonzero((values < 0) | (values > largest))[:1]:
        raise InputError(
            f"{table.path}, line {table.rows[index].line}: a {role.replace('_', ' ')} of "
            f"{values[index]:g} is not between 0 and {int(largest)}. If it is a percentage, head "
            f"the column '{column.name} [%]'; if an activity, 'parent_plasma'."
        )
    return values


def _read_stir_plasma(path: Path) -> np.ndarray | None:
    """Read a count, then that many rows of time, plasma and whole blood; None for other files."""
    if holds_arrays(path):
        return None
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
            return grid.T
    return None
