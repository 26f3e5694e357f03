"""A text file or a workbook as rows of cells, in each way that it might be meant."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchrecon.errors import InputError
from torchrecon.io.text import LARGEST_TEXT, read_bytes, read_text

SPACES = " "
_MOST_CELLS = 5_000_000
# Between spaces, a quoted name is one word, and so is a name with its unit in brackets.
_WORD = re.compile(r'"([^"]*)"|(\S[^\s\[(]*(?:\s*(?:\[[^\[\]]*\]|\([^()]*\)))+|\S+)')
# Neither a spreadsheet's error, like #REF!, nor a colour, like #ff8000, begins a comment.
_COMMENT = re.compile(r"//|%|#(?!N/A$|[A-Z/0]+[!?]$|[0-9a-fA-F]{6}$)")
_INVISIBLE = str.maketrans("", "", "\u200b\u200e\u200f\u2060")


@dataclass(frozen=True)
class Row:
    """A line that is not empty: its number in the file, and its trimmed cells."""

    line: int
    cells: list[str]

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def width(self) -> int:
        """The number of cells up to the last that is filled."""
        return max(index + 1 for index, cell in enumerate(self.cells) if cell)

    @property
    def is_comment(self) -> bool:
        return bool(_COMMENT.match(self.cells[0]))


@dataclass(frozen=True)
class Layout:
    """The rows of one sheet, or of a text that is split at one delimiter.

    Attributes:
        remarks: What the file says of itself, such as its isotope, by keys as `as_key` gives them.
        notices: What was assumed in laying it out.
    """

    rows: list[Row]
    delimiter: str = ""
    sheet: str | None = None
    remarks: dict[str, str] = field(default_factory=dict)
    notices: tuple[str, ...] = ()


def layouts(path: str | Path) -> Iterator[Layout]:
    """Yield each sheet of a workbook, or a text split at each delimiter, the likeliest first."""
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        yield from _sheets(path, data)
        return
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    text = read_text(path).translate(_INVISIBLE)
    if not text.strip():
        raise InputError(f"{path} is empty. Check that it was saved in full.")
    for delimiter in "\t;,|":
        if delimiter in text:
            yield Layout(_split(text, delimiter), delimiter)
    words = (_WORD.findall(line) for line in text.split("\n"))
    rows = [Row(number, ["".join(w) for w in line]) for number, line in enumerate(words, 1)]
    yield Layout([row for row in rows if any(row.cells)], SPACES)


def _split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error:  # a cell of absurd length: this is not the delimiter
        return []
    return [row for row in rows if any(row.cells)]


def _sheets(path: str | Path, data: bytes) -> list[Layout]:
    import openpyxl  # slow to import, and seldom needed

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            if sum(member.file_size for member in archive.infolist()) > LARGEST_TEXT:
                raise ValueError("it unpacks to more than any table needs")
            warnings.simplefilter("ignore", UserWarning)  # about styles, which are not read
            books = [
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=cached)
                for cached in (True, False)
            ]
            pairs = zip(books[0].worksheets, books[1].worksheets, strict=True)
            return [Layout(_sheet_rows(*pair), sheet=pair[0].title) for pair in pairs]
    except Exception as error:  # openpyxl has no error class for a damaged file
        raise InputError(
            f"{path} cannot be read as a workbook ({error}). Save it again as .xlsx or CSV."
        ) from None


def _sheet_rows(values: Any, formulas: Any) -> list[Row]:
    """Return the rows of a sheet. A formula that was never worked out is kept, to be refused."""
    rows, seen = [], 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()
    for number, pair in enumerate(zip(values.values, formulas.values, strict=True), 1):
        seen += 1 + len(pair[0])
        if seen > _MOST_CELLS:
            raise ValueError("it has more cells than any table needs")
        cells = [formula if value is None else value for value, formula in zip(*pair, strict=True)]
        rows.append(Row(number, ["" if cell is None else str(cell).strip() for cell in cells]))
    return [row for row in rows if any(row.cells)]
