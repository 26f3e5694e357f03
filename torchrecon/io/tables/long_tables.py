"""Tables with a row for each region and frame, as PMOD's statistics are."""

from collections.abc import Sequence

import numpy as np

from torchrecon.errors import InputError, nearest_names
from torchrecon.io.tables.headings import Column
from torchrecon.io.tables.numerals import is_number
from torchrecon.io.tables.table import Table

REGION = ("region", "VoiName(Region)", "voi_name", "voi", "roi", "region_name", "roi_name")
VALUE = ("value", "averaged", "mean", "activity", "radioactivity", "concentration", "tac")

Curves = dict[str, dict[float, float]]


def long_columns(table: Table, clock: Column) -> list[Column]:
    """Return the columns of the regions' names and of their values; none for a wide table."""
    region = table.find(REGION)
    if region is None:
        return []
    repeats = len({row[clock.index] for row in table.rows}) < len(table.rows)
    has_names = not all(is_number(row[region.index] or "0") for row in table.rows)
    value = table.find(VALUE) if repeats or has_names else None
    if value is None and repeats and has_names:
        raise InputError(
            f"{table.path} has a row for each region and time, but no column {VALUE[1]} or "
            f"{VALUE[0]}. Say which holds the curves with columns.value=HEADING."
        )
    return [region, value] if value else []


def unstack(table: Table, clock: Column, long: list[Column], of_frame: list[Column]) -> Curves:
    """Return each region's values by their time, and keep one row of the table for each time.

    `long` is what `long_columns` returns. The columns `of_frame` must agree among the regions.
    """
    region, value = long
    if unnamed := [row.line for row in table.rows if not row[region.index]]:
        table.notices.append(
            f"{table.path}: {len(unnamed)} rows, from line {unnamed[0]}, name no region, and were "
            "skipped."
        )
        table.rows = [row for row in table.rows if row[region.index]]
    curves: Curves = {}
    times = table.numbers(clock, complete=True)
    for row, time, number in zip(table.rows, times, table.numbers(value), strict=True):
        curve = curves.setdefault(row[region.index], {})
        if time in curve:
            raise InputError(
                f"{table.path}, line {row.line}: {row[region.index]!r} has a second value at the "
                f"time {time:g}. Give each region its own name, or choose with select=."
            )
        curve[time] = number
    for column in of_frame:
        if len(set(zip(times, table.numbers(column, complete=True), strict=True))) > len(
            set(times)
        ):
            raise InputError(
                f"{table.path}: {column.heading!r} differs between the regions of one frame. "
                "Make it the same, or save each region in a file of its own."
            )
    rows = dict(zip(times, table.rows, strict=True))
    table.rows = [rows[time] for time in sorted(rows)]
    return curves


def chosen_curves(
    table: Table, clock: Column, curves: Curves, wanted: Sequence[str] | None
) -> tuple[list[str], np.ndarray]:
    """Return the regions' names, and their values at the table's times, `(frames, regions)`."""
    names = list(wanted or curves)
    for name in (name for name in names if name not in curves):
        raise InputError(f"{table.path} has no region {name!r}. {nearest_names(name, curves)}")
    times = table.numbers(clock)
    return names, np.array([[curves[name].get(time, np.nan) for name in names] for time in times])


def note_other_statistics(table: Table, used: list[Column | None], value: Column) -> None:
    alike = [c.heading for c in table.columns if c not in used and c.unit == value.unit]
    if alike:
        table.notices.append(
            f"{table.path}: the curves are its column {value.heading!r}, not {', '.join(alike)}. "
            "Choose another with columns.value=HEADING."
        )
