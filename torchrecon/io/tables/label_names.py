"""The names of a region map's numbers: a BIDS `dseg.tsv`, or FreeSurfer's colour table."""

import unicodedata
from collections import Counter
from contextlib import suppress
from pathlib import Path

from torchrecon.errors import InputError
from torchrecon.io.files import reading
from torchrecon.io.tables.cells import Row, layouts
from torchrecon.io.tables.numerals import is_missing
from torchrecon.io.tables.sidecar import inherited_files
from torchrecon.io.tables.table import NoHeader, read_table

_NUMBER = ("index", "id", "number", "label")
_NAME = ("name", "label_name", "region", "structure", "label", "abbreviation")
_COLOURS = 4  # red, green, blue and alpha

_Entry = tuple[int, float, str]  # a line, a label and its name


def read_label_names(path: str | Path) -> dict[int, str]:
    """Return the name of each label.

    The file is a table with the columns `index` and `name`, as in BIDS, or has FreeSurfer's rows
    of a number, a name and a colour. A name that several labels share gets each one's number.
    """
    names: dict[int, str] = {}
    with reading(path) as file:
        for line, number, cell in _without_header(file) or _with_header(file):
            name = " ".join(unicodedata.normalize("NFC", cell).split())
            if number % 1:
                raise InputError(f"{file}, line {line}: the label {number:g} is no whole number.")
            if not is_missing(name) and names.setdefault(int(number), name) != name:
                raise InputError(
                    f"{file}, line {line}: label {number:g} is named both "
                    f"{names[int(number)]!r} and {name!r}. Keep one."
                )
    uses = Counter(names.values())
    return {n: name if uses[name] == 1 else f"{name} ({n})" for n, name in names.items()}


def label_names_beside(image: Path) -> Path | None:
    """Return the table that has a region map's name, or the nearest that BIDS lets it inherit."""
    found = inherited_files(image, "dseg", ".ctab") + inherited_files(image, "dseg", ".tsv")
    return found[-1] if found else None


def _without_header(path: Path) -> list[_Entry]:
    for layout in layouts(path):
        rows = [row for row in layout.rows if not row.is_comment]
        if rows and all(map(_is_entry, rows)):
            return [(row.line, int(row[0]), row[1]) for row in rows]
    return []


def _is_entry(row: Row) -> bool:
    has_colour = all(row[2 + index].isdecimal() for index in range(_COLOURS))
    return row[0].isdecimal() and not row[1].isdecimal() and (has_colour or row.width == 2)


def _with_header(path: Path) -> list[_Entry]:
    for key in _NUMBER:
        with suppress(NoHeader):
            table = read_table(path, [key])
            label = table.find([key])
            named = (table.find([each]) for each in _NAME if each != key)
            if label and (name := next(filter(None, named), None)):
                pairs = zip(table.rows, table.numbers(label, complete=True), strict=True)
                return [(row.line, number, row[name.index]) for row, number in pairs]
    raise InputError(
        "It names no regions. Give a table with the columns index and name, or FreeSurfer's "
        "rows of a number, a name and four numbers for the colour."
    )
