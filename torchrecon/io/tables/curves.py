"""Tables of region curves: a row for each frame, and a column for each region."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.tables.frame_files import DURATION, END, START, frames_of
from torchrecon.io.tables.headings import Column
from torchrecon.io.tables.numerals import is_missing, is_number
from torchrecon.io.tables.sidecar import Sidecar, find_sidecar
from torchrecon.io.tables.table import Table, read_table
from torchrecon.io.units import activity_factor, is_concentration, is_time, is_unit, same_unit
from torchrecon.kinetics.frames import Frames

_WEIGHTS = ("weight", "weights", "frame_weight")
_BOOKKEEPING = {"frame", "frameno", "framenumber", "index", "unnamed0", "time", "times", "tmid"}
_BOOKKEEPING |= {"midtime", "framemid", "framemidtime", "framereferencetime"}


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
    """

    names: tuple[str, ...]
    values: np.ndarray
    frames: Frames
    units: str | None
    weights: np.ndarray | None
    notices: tuple[str, ...]


def read_curves(path: str | Path) -> RegionCurves:
    """Read a table with `frame_start`, `frame_end` or `frame_duration`, and the regions."""
    table, sidecar = read_table(path, START), find_sidecar(path)
    frames = frames_of(table, sidecar)
    weights = table.find(_WEIGHTS)
    regions = _region_columns(table, [weights, *map(table.find, (START, END, DURATION))])
    units = [_unit_of(column, sidecar) for column in regions]
    shared = _shared_unit(table, sidecar, units)
    values = np.stack([table.numbers(column) for column in regions], 1)
    values *= [activity_factor(unit, shared) for unit in units]
    if missing := int(np.isnan(values).sum()):
        table.notices.append(f"{path}: {missing} missing values are left out of the fits.")
    return RegionCurves(
        tuple(column.name if _has_unit(column) else column.heading for column in regions),
        values,
        frames,
        shared,
        table.numbers(weights, complete=True) if weights else None,
        tuple(table.notices),
    )


def _region_columns(table: Table, others: list[Column | None]) -> list[Column]:
    regions: list[Column] = []
    skipped: list[Column] = []
    for column in (each for each in table.columns if each not in others):
        cells = [row[column.index] for row in table.rows if not is_missing(row[column.index])]
        is_text = cells and not any(is_number(cell) or cell[0].isdigit() for cell in cells)
        is_region = not is_text and column.key and not _is_bookkeeping(table, column, cells)
        (regions if is_region else skipped).append(column)
    if skipped:
        names = ", ".join(column.heading for column in skipped)
        table.notices.append(f"{table.path}: these columns are not regions: {names}.")
    if not regions:
        raise InputError(f"{table.path} has no region curves. Add a column for each region.")
    heading, count = Counter(column.heading for column in regions).most_common(1)[0]
    if count > 1:
        raise InputError(f"{table.path} has {count} columns named {heading!r}. Rename them.")
    return regions


def _is_bookkeeping(table: Table, column: Column, cells: list[str]) -> bool:
    if column.key != "mid":
        return column.key in _BOOKKEEPING
    # The midbrain, unless it holds clock times or rises throughout, as mid times do.
    return any(":" in cell for cell in cells) or bool((np.diff(table.numbers(column)) > 0).all())


def _has_unit(column: Column) -> bool:
    """Return whether a heading ends in a unit of activity. That of `Insula_S` is no second."""
    unit = column.unit or ""
    return is_unit(unit) and not is_time(unit)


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
