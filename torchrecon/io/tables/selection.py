"""A user's choice within a table: which column is what, and which rows are the scan."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torchrecon.errors import InputError, nearest_names
from torchrecon.io.tables.headings import Column, as_key
from torchrecon.io.tables.numerals import is_number, parse_all
from torchrecon.io.tables.table import Table

Select = str | int | Sequence[str | int] | Mapping[str, str | int] | None

_SCAN_NAMES = {"pet", "scan", "scanid", "id", "subject", "subjectid", "sub", "subj", "subjname"}
_SCAN_NAMES |= {"participant", "participantid", "patient", "patientid", "session", "ses", "run"}


def checked_roles(columns: Any, roles: Iterable[Sequence[str]]) -> dict[str, str]:
    """Return the headings that a user gave, by role. Each of `roles` lists the names of one."""
    if not isinstance(columns, Mapping | None):
        raise InputError(f"Give the columns by their roles, as in {{time: t}}, not {columns!r}.")
    known = {as_key(name): names[0] for names in roles for name in names}
    given = {role: str(heading) for role, heading in (columns or {}).items() if heading is not None}
    for role in given:
        if as_key(role) not in known:
            offer = nearest_names(role, set(known.values()))
            raise InputError(f"No column has the role {role!r}. {offer}")
    return given


def names_a_scan(column: Column) -> bool:
    return column.key in _SCAN_NAMES


def keep_one_scan(table: Table, select: Select, unique: list[Column]) -> list[Column]:
    """Keep the rows that `select` names, and return the columns that named them.

    Within one scan, no two rows agree in all the columns `unique`.
    """
    used = []
    for heading, value in _conditions(select):
        labels = _label_columns(table, unique)
        if heading is not None and any(c.key == as_key(heading) for c in table.columns):
            labels = [table.named(heading)]
        elif heading is not None:
            labels = []
        found = {c: [row for row in table.rows if _same(row[c.index], value)] for c in labels}
        found = {column: rows for column, rows in found.items() if rows}
        if len({tuple(row.line for row in rows) for rows in found.values()}) > 1:
            first, second, *_ = (column.heading for column in found)
            raise InputError(
                f"{table.path}: both {first!r} and {second!r} hold {value!r}. Name the column, "
                f"as in select={first}:{value}."
            )
        if found:
            table.rows = next(iter(found.values()))
            used += list(found)
        elif named := [column for column in labels if heading or names_a_scan(column)]:
            offer = nearest_names(value, {row[named[0].index] for row in table.rows})
            raise InputError(f"{table.path} has no {named[0].heading} {value!r}. {offer}")
        else:
            table.notices.append(f"{table.path} has no column that holds {value!r}: all is used.")
    _refuse_many(table, unique)
    return used


def scans_of(table: Table, unique: list[Column]) -> list[dict[str, str]]:
    """Return each scan of a table, by its values in the columns that tell the scans apart."""
    labels = sorted(_label_columns(table, unique), key=lambda column: not names_a_scan(column))
    telling: list[Column] = []
    for column in labels:
        before, after = (_distinct(table, [*unique, *telling, *more]) for more in ([], [column]))
        if after > before and _distinct(table, [column]) <= len(table.rows) / 2:
            telling.append(column)
    scans = dict.fromkeys(tuple(row[column.index] for column in telling) for row in table.rows)
    return [{c.heading: value for c, value in zip(telling, scan, strict=True)} for scan in scans]


def _distinct(table: Table, columns: list[Column]) -> int:
    return len({tuple(row[column.index] for column in columns) for row in table.rows})


def _conditions(select: Select) -> list[tuple[str | None, str]]:
    """Return each column, or None for any, and the value that it must hold."""
    if isinstance(select, Mapping):
        return [(str(heading), str(value)) for heading, value in select.items()]
    items = [] if select is None else [select] if isinstance(select, str | int | float) else select
    parts = (str(item).rpartition(":") for item in items)
    return [(heading or None, value) for heading, _, value in parts]


def _label_columns(table: Table, unique: list[Column]) -> list[Column]:
    """Return the columns that could tell scans apart: those of text, or named for it."""
    return [
        column
        for column in table.columns
        if column not in unique
        and (names_a_scan(column) or any(_is_label(row[column.index]) for row in table.rows[:1]))
    ]


def _is_label(cell: str) -> bool:
    return bool(cell) and not is_number(cell)


def _same(cell: str, value: str) -> bool:
    if cell == value:
        return True
    numbers = parse_all([cell, value]) if value.isdecimal() else None
    return numbers is not None and numbers[0] == numbers[1]


def _refuse_many(table: Table, unique: list[Column]) -> None:
    if _distinct(table, unique) == len(table.rows):
        return
    scans = scans_of(table, unique)
    for heading in scans[0]:
        names = list(dict.fromkeys(scan[heading] for scan in scans))
        raise InputError(
            f"{table.path} holds several scans: its column {heading!r} has "
            f"{', '.join(names[:6])}{' and more' * (len(names) > 6)}. Choose one, as in "
            f"select={table.named(heading).name}:{names[0]}, or fit each with select=all."
        )
