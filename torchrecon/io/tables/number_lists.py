"""Bare lists and grids of numbers, without a header."""

from pathlib import Path

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.tables.cells import SPACES, Layout, Row, layouts
from torchrecon.io.tables.headings import Column
from torchrecon.io.tables.numerals import Numerals, is_number


def read_numbers(path: str | Path, columns: int | None = None) -> np.ndarray:
    """Read a bare list or grid of numbers, under any title, as `(rows, columns)`."""
    grids = []
    for layout in layouts(path):
        grid = parse_grid(path, data_rows(layout), layout.delimiter)
        if grid is not None and columns in (None, grid.shape[1]):
            grids.append(grid)
    if not grids:
        shape = f"rows of {columns} numbers" if columns else "a list or grid of numbers"
        raise InputError(f"{path} is not {shape}. Remove other text, and fill every row.")
    if any(not np.array_equal(grid, grids[0]) for grid in grids):
        raise InputError(
            f"{path} can be read in two ways: as {grids[0].shape[1]} columns or as "
            f"{grids[-1].shape[1]}. Save it as text, with decimal points and spaces between values."
        )
    return grids[0]


def heading_unit(path: str | Path) -> str | None:
    """Return the unit that ends the lines above a bare list, as in `duration [min]`."""
    for layout in layouts(path):
        if data := data_rows(layout):
            above = [row for row in layout.rows if row.line < data[0].line]
            return Column.parse(0, " ".join(c for row in above[-2:] for c in row.cells)).unit
    return None


def data_rows(layout: Layout) -> list[Row]:
    """Return the rows from the first that begins with a digit, without comments."""
    rows = [row for row in layout.rows if not row.is_comment]
    starts = ("".join(row.cells).lstrip("+-.,\u2212")[:1].isdigit() for row in rows)
    return next((rows[index:] for index, numeric in enumerate(starts) if numeric), [])


def parse_grid(path: str | Path, rows: list[Row], delimiter: str) -> np.ndarray | None:
    """Return rows as an array, or None unless they are all numbers and of one length."""
    grid = [row.cells[: row.width] for row in rows]
    cells = [cell for row in grid for cell in row]
    spaced = any(SPACES in cell for cell in cells)
    if len({len(row) for row in grid}) != 1 or spaced or not all(map(is_number, cells)):
        return None
    numerals, values = Numerals(cells, delimiter), []
    for cell in cells:
        try:
            values.append(numerals.parse(cell))
        except ValueError as error:
            raise InputError(f"{path}: {cell!r} {error}.") from None
    return np.array(values).reshape(len(grid), -1)
