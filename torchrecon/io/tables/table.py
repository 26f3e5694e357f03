"""Tables of numbers, as people and spreadsheets save them."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchrecon.errors import InputError, nearest_names
from torchrecon.io.atomic import write_text
from torchrecon.io.files import naming
from torchrecon.io.tables.cells import SPACES, Layout, Row
from torchrecon.io.tables.dialects import table_layouts
from torchrecon.io.tables.headings import Column, as_key
from torchrecon.io.tables.numerals import Numerals, is_missing, is_number
from torchrecon.io.units import is_unit, seconds_per

_TITLE_ROWS = 200
_TOTALS = ("total", "totals", "sum")


class NoHeader(InputError):
    """No row names the column that a table must have."""


class Table:
    """Named columns. Cells are turned into numbers only when their column is asked for.

    Attributes:
        columns: Those that have a heading.
        rows: The rows of data, each with its line number.
        remarks: What the file says of itself, in comments such as `# isotope := C-11`.
        notices: What was skipped or assumed, in sentences.
    """

    def __init__(self, path: str | Path, layout: Layout, key: int) -> None:
        self.path = path
        self.remarks = layout.remarks
        self.notices = [f"{path}: {notice}" for notice in layout.notices]
        self._assigned: dict[str, Column] = {}
        headings = layout.rows[0].cells
        self.columns = [Column.parse(*each) for each in enumerate(headings) if each[1]]
        self.rows = [row for row in layout.rows[1:] if not row.is_comment]
        self.rows = [row for row in self.rows if row.cells != headings]  # repeated on each page
        self._take_unit_row(key)
        self._drop_footer(key)
        self._check_widths(layout.delimiter, key)
        self._numerals = Numerals((c for row in self.rows for c in row.cells), layout.delimiter)

    def find(self, names: Collection[str]) -> Column | None:
        """Return the column that has one of these names, in any case and punctuation."""
        keys = {as_key(name) for name in names}
        found = [column for role, column in self._assigned.items() if role in keys]
        found = found or [c for c in self.columns if c.key in keys and not self.is_assigned(c)]
        if len(found) > 1:
            raise InputError(
                f"{self.path}: the columns {found[0].heading!r} and {found[1].heading!r} mean "
                "the same thing. Remove or rename one."
            )
        return found[0] if found else None

    def named(self, heading: str) -> Column:
        """Return the column that a user names by its heading, with or without the unit."""
        wanted = Column.parse(0, heading)
        found = [c for c in self.columns if as_key(c.heading) == as_key(heading)]
        found = [c for c in found if c.heading == wanted.heading] or found
        found = found or [column for column in self.columns if column.key == wanted.key]
        if len(found) != 1:
            offer = nearest_names(heading, (column.heading for column in self.columns))
            raise InputError(f"{self.path} has no one column {heading!r}. {offer}")
        return found[0]

    def assign(self, role: str, heading: str) -> None:
        """Let `find` take a column for `role`. A unit in `heading`, as in `t [min]`, counts."""
        column = self.named(heading)
        declared = replace(column, unit=Column.parse(0, heading).unit or column.unit)
        self.columns[self.columns.index(column)] = self._assigned[as_key(role)] = declared

    def is_assigned(self, column: Column) -> bool:
        return column in self._assigned.values()

    def numbers(self, column: Column, *, complete: bool = False) -> np.ndarray:
        """Return a column's values, with NaN for the missing ones unless it must be `complete`."""
        values = []
        for row in self.rows:
            try:
                values.append(self._numerals.parse(row[column.index]))
                if complete and math.isnan(values[-1]):
                    raise ValueError("is missing. Fill it in, or remove the row")
            except ValueError as error:
                raise InputError(
                    f"{self.path}, line {row.line}, column {column.heading!r}: "
                    f"{row[column.index][:40]!r} {error}."
                ) from None
        return np.array(values)

    def seconds(self, column: Column, unit: str | None) -> np.ndarray:
        """Return a complete column of times that are written in `unit`, in s."""
        values = self.numbers(column, complete=True)
        unit = unit or self.remarks.get("timeunit")
        with naming(f"{self.path}, column {column.heading!r}"):
            return values * seconds_per(unit)

    def _take_unit_row(self, key: int) -> None:
        below = self.rows[0][key].strip("[]()")
        if (is_unit(below) or is_missing(below)) and not any(map(_is_numeric, self.rows[0].cells)):
            row = self.rows.pop(0)
            for place, column in enumerate(self.columns):
                unit = row[column.index].strip("[]() ")
                if not is_missing(unit):
                    self.columns[place] = replace(column, unit=unit)

    def _drop_footer(self, key: int) -> None:
        """Drop notes and totals below the data. A time with a slip in it stays, to be refused."""
        while not _is_numeric((last := self.rows[-1])[key]) or self._ends_with_total():
            if is_number(next(cell for cell in last.cells if cell)):
                break
            self.notices.append(f"{self.path}: line {last.line} is not data, and was skipped.")
            self.rows.pop()

    def _ends_with_total(self) -> bool:
        """Tell whether the last row alone is labelled as a total. Its times may be summed too."""
        label = self.rows[-1][0]
        is_total = len(self.rows) > 1 and as_key(label) in _TOTALS
        return is_total and all(row[0] != label for row in self.rows[:-1])

    def _check_widths(self, delimiter: str, key: int) -> None:
        width = self.columns[-1].index + 1
        named = {column.index for column in self.columns}
        for row in self.rows:
            # A column of row numbers without a heading may come before the key.
            stray = any(cell for i, cell in enumerate(row.cells) if i > key and i not in named)
            if stray or (delimiter == SPACES and row.width != width):
                raise InputError(
                    f"{self.path}, line {row.line}: its {row.width} cells do not line up with the "
                    f"{len(named)} headings. Name every column, write n/a where a value is "
                    "missing, and separate with tabs if numbers hold commas or names hold spaces."
                )
        short = [row.line for row in self.rows if delimiter and len(row.cells) < width]
        if short:
            self.notices.append(
                f"{self.path}: {len(short)} rows, from line {short[0]}, have fewer cells than the "
                "header. Their last values are taken as missing."
            )


def read_table(
    path: str | Path, key: Sequence[str], columns: Mapping[str, str] | None = None
) -> Table:
    """Read the table whose header names a column `key[0]`, or one of the other names in `key`.

    The header is found by that name, so titles may stand above it and other headings may be
    numbers. Text is split at tabs, semicolons, commas or spaces; an .xlsx sheet will do too.
    `columns` gives the headings of columns that have other names than ours.
    """
    keys = {as_key(name) for name in key}
    given = [heading for role, heading in (columns or {}).items() if as_key(role) in keys]
    table = _only_table(path, given or key, {Column.parse(0, h).key for h in given} or keys)
    for role, heading in (columns or {}).items():
        table.assign(role, heading)
    return table


def _only_table(path: str | Path, key: Sequence[str], keys: set[str]) -> Table:
    tables, failures = [], []
    for layout in table_layouts(path):
        if found := _find_header(layout, keys):
            try:
                tables.append((Table(path, *found), layout.sheet))
            except InputError as error:
                failures.append(error)
                continue
            if layout.sheet is None:
                break
    if len(tables) > 1:
        raise InputError(
            f"{path}: the sheets {tables[0][1]!r} and {tables[1][1]!r} both have a column "
            f"{key[0]}. Save the one that you mean in a file of its own."
        )
    if tables:
        return tables[0][0]
    raise (failures or [_no_header(path, key)])[0]


def write_table(path: str | Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write tab-separated values, with n/a for NaN. No text can act as a spreadsheet formula."""
    write_text(path, "".join("\t".join(map(_cell, row)) + "\n" for row in (header, *rows)))


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.8g}" if math.isfinite(value) else "n/a"
    if not isinstance(value, str):
        return str(value)
    text = " ".join(value.split())
    text = f"'{text}" if text.startswith(("=", "+", "-", "@")) else text
    # Quoted, a name stays one cell even for a spreadsheet that splits at commas or semicolons.
    return '"' + text.replace('"', '""') + '"' if set(text) & set('",;') else text


def _find_header(layout: Layout, keys: set[str]) -> tuple[Layout, int] | None:
    """Return the layout from its header on, and the place of the key column.

    Of the rows that name the key, the header is the last before the data: a title may name it too.
    """
    header: tuple[Row, int, int] | None = None
    for place, row in enumerate(layout.rows[:_TITLE_ROWS]):
        if header and not row.is_comment and _is_numeric(row[header[2]]):
            return replace(layout, rows=[header[0], *layout.rows[header[1] + 1 :]]), header[2]
        cells = row.cells
        if row.is_comment:  # as NumPy writes a header
            cells = [cells[0].lstrip("#/% "), *cells[1:]]
            cells = cells[1:] if layout.delimiter == SPACES and not cells[0] else cells
        found = [index for index, cell in enumerate(cells) if Column.parse(index, cell).key in keys]
        outranked = header and row.is_comment and not layout.rows[header[1]].is_comment
        if found and sum(map(bool, cells)) > 1 and not outranked:
            header = Row(row.line, cells), place, found[0]
    return None


def _is_numeric(cell: str) -> bool:
    """Return whether a cell is a number, or was meant as one."""
    return is_number(cell) or cell[:1].isdigit()


def _no_header(path: str | Path, key: Sequence[str]) -> NoHeader:
    others = f"; {', '.join(key[1:4])} will do for {key[0]} too" if key[1:] else ""
    return NoHeader(
        f"{path}: found no header with a column {key[0]!r} and numbers below it. Name the "
        f"columns in a row above the data{others}."
    )
