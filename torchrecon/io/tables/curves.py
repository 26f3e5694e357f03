"""Tables of region curves: a row for each frame, and a column for each region."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torchrecon.errors import InputError, check_positive
from torchrecon.io.tables.blood_columns import is_blood
from torchrecon.io.tables.frame_files import DURATION, END, MIDDLE, START, frames_of
from torchrecon.io.tables.headings import Column
from torchrecon.io.tables.long_tables import (
    REGION,
    VALUE,
    chosen_curves,
    long_columns,
    note_other_statistics,
    unstack,
)
from torchrecon.io.tables.mid_times import frames_from_middles
from torchrecon.io.tables.numerals import is_missing, is_number
from torchrecon.io.tables.remarks import as_sidecar, clock_notices
from torchrecon.io.tables.selection import (
    Select,
    checked_roles,
    keep_one_scan,
    names_a_scan,
    scans_of,
)
from torchrecon.io.tables.sidecar import Sidecar, find_sidecar
from torchrecon.io.tables.table import NoHeader, Table, read_table
from torchrecon.io.units import activity_factor, is_concentration, is_unit_of_values, same_unit
from torchrecon.kinetics.frames import Frames

_WEIGHTS = ("weight", "weights", "frame_weight")
_BOOKKEEPING = {"frame", "frameno", "framenumber", "index", "unnamed0", "time", "times", "tmid"}
_BOOKKEEPING |= {"midtime", "framemid", "framemidtime", "framereferencetime", "framemiddle"}
_BOOKKEEPING |= {"prompts", "randoms", "trues"}
_ROLES = START, END, DURATION, MIDDLE, _WEIGHTS, REGION, VALUE


@dataclass(frozen=True, eq=False)
class RegionCurves:
    """Time-activity curves.

    Attributes:
        names: Of the regions.
        values: `(frames, regions)`, with NaN where one is missing.
        frames: Their times.
        units: The unit of all the values, if it is declared.
        weights: One a frame, if the table has such a column.
        notices: What was assumed in reading, in sentences.
        sidecar: What the file itself says of its isotope and its decay correction.
    """

    names: tuple[str, ...]
    values: np.ndarray
    frames: Frames
    units: str | None
    weights: np.ndarray | None
    notices: tuple[str, ...]
    sidecar: Sidecar = field(default_factory=Sidecar)


def read_curves(
    path: str | Path,
    *,
    columns: Mapping[str, str] | None = None,
    regions: Sequence[str] | None = None,
    select: Select = None,
    frames: Frames | None = None,
    until: float | None = None,
) -> RegionCurves:
    """Read a table with a column for each region, or with a row for each region and frame.

    Args:
        path: Text, a workbook, PMOD's `.tac` or `.voistat`, Turku's `.dft`, or a `.mat` file.
        columns: The headings of columns with other names than ours, as `{"frame_start": "t0"}`.
        regions: The regions to read; by default all.
        select: The scan, in a table of many: its label, `COLUMN:LABEL`, or several of these.
        frames: The frames of a table that gives only their middles.
        until: Frames that start at this time or later, in s, are left out.
    """
    table = _table_of(path, checked_roles(columns, _ROLES))
    sidecar = as_sidecar(table.remarks, path) | find_sidecar(path)
    start = table.find(START)
    clock = start or table.find(MIDDLE)
    assert clock is not None
    long = long_columns(table, clock)
    labels = keep_one_scan(table, select, [clock, *long[:1]])
    of_frame = [column for column in map(table.find, (_WEIGHTS, END, DURATION)) if column]
    stacked = unstack(table, clock, long, of_frame) if long else None

    until = math.inf if until is None else check_positive("until", until)
    if start is None:
        frames = frames_from_middles(table, clock, sidecar, frames, until)
    elif frames is None:
        frames = frames_of(table, sidecar, until)
    else:
        raise InputError(f"{path} has its own frames. Leave out frames=.")
    weights = table.find(_WEIGHTS)
    others: list[Column | None] = [clock, *labels, *of_frame]
    if stacked is not None:
        note_other_statistics(table, [*others, *long], long[1])
        names, values = chosen_curves(table, clock, stacked, regions)
        shared = sidecar.column_unit(long[1]) or sidecar.units
    else:
        found = [*map(table.named, regions)] if regions else _region_columns(table, others)
        units = [_unit_of(column, sidecar) for column in found]
        names = [column.name if _has_unit(column) else column.heading for column in found]
        shared = _shared_unit(table, sidecar, units)
        values = np.stack([table.numbers(column) for column in found], 1)
        values *= [activity_factor(unit, shared) for unit in units]
    if missing := int(np.isnan(values).sum()):
        table.notices.append(f"{path}: {missing} missing values are left out of the fits.")
    return RegionCurves(
        tuple(names),
        values,
        frames,
        shared,
        table.numbers(weights, complete=True) if weights else None,
        (*table.notices, *clock_notices(table.remarks, path, float(frames.start[0]))),
        as_sidecar(table.remarks, path),
    )


def scans_in(path: str | Path, columns: Mapping[str, str] | None = None) -> list[dict[str, str]]:
    """Return the `select` of each scan in a table of curves; one empty one if it holds just one."""
    table = _table_of(path, checked_roles(columns, _ROLES))
    clock = table.find(START) or table.find(MIDDLE)
    assert clock is not None
    return scans_of(table, [clock, *long_columns(table, clock)[:1]])


def _table_of(path: str | Path, columns: dict[str, str]) -> Table:
    """Return the table with the frames' starts, or else that with their middles."""
    try:
        return read_table(path, START, columns)
    except NoHeader as error:
        try:
            table = read_table(path, MIDDLE, columns)
        except NoHeader:
            raise NoHeader(f"{error} Or say which it is: columns.frame_start=HEADING.") from None
    if not columns and is_blood(table):
        raise InputError(f"{path} holds blood samples, not region curves. Give it as blood=.")
    return table


def _region_columns(table: Table, others: list[Column | None]) -> list[Column]:
    regions: list[Column] = []
    skipped: list[Column] = []
    for column in (each for each in table.columns if each not in others):
        cells = [row[column.index] for row in table.rows if not is_missing(row[column.index])]
        is_text = cells and not any(is_number(cell) or cell[0].isdigit() for cell in cells)
        is_other = is_text or table.is_assigned(column) or _is_bookkeeping(table, column, cells)
        is_region = column.key and not is_other
        (regions if is_region else skipped).append(column)
    if skipped:
        names = ", ".join(column.heading for column in skipped)
        table.notices.append(f"{table.path}: these columns are not regions: {names}.")
    if not regions and any(column.key == "prompts" for column in skipped):
        raise InputError(
            f"{table.path} holds frame times and counts, but no region curves. Give it as frames=, "
            "with the image or the curves that it belongs to."
        )
    if not regions:
        raise InputError(f"{table.path} has no region curves. Add a column for each region.")
    heading, count = Counter(column.heading for column in regions).most_common(1)[0]
    if count > 1:
        raise InputError(f"{table.path} has {count} columns named {heading!r}. Rename them.")
    return regions


def _is_bookkeeping(table: Table, column: Column, cells: list[str]) -> bool:
    if names_a_scan(column):
        return len(set(cells)) == 1 < len(cells)
    if column.key != "mid":
        return column.key in _BOOKKEEPING
    # The midbrain, unless it holds clock times or rises throughout, as mid times do.
    return any(":" in cell for cell in cells) or bool((np.diff(table.numbers(column)) > 0).all())


def _has_unit(column: Column) -> bool:
    """Return whether a heading ends in a unit of activity. That of `Insula_S` is no second."""
    return is_unit_of_values(column.unit or "")


def _unit_of(column: Column, sidecar: Sidecar) -> str | None:
    if column.unit and not _has_unit(column):
        return None
    return sidecar.column_unit(column)


def _shared_unit(table: Table, sidecar: Sidecar, units: list[str | None]) -> str | None:
    end = table.find(END)
    pmod = end.unit if end and end.unit and is_concentration(end.unit) else None
    own = next(filter(None, units), pmod)
    if own and sidecar.units and not any(same_unit(u or own, sidecar.units) for u in units):
        source = sidecar.sources.get("units") or sidecar.sources["unit"]
        if source.stem.lower() == Path(table.path).stem.lower():
            raise InputError(
                f"{table.path} gives its curves in {own}, but {source} says {sidecar.units}. "
                "Correct one of them."
            )
    return sidecar.units if sidecar.units and None in units and not pmod else own
