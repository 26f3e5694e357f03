"""The curve files (DFT) and scan information files (SIF) of Turku PET Centre."""

import re
from dataclasses import replace
from itertools import dropwhile, pairwise

from torchrecon.errors import InputError
from torchrecon.io.tables.cells import Layout, Row
from torchrecon.io.tables.headings import Column
from torchrecon.io.tables.numerals import is_missing, is_number

UNNAMED = "curve"
_TITLE_LINES = 4


def from_dft(layout: Layout) -> Layout | None:
    """Make one header of the title lines: names; sides; unit and planes; time unit and volumes."""
    rows = [row for row in layout.rows if not row.is_comment]
    rows = list(dropwhile(lambda row: not re.fullmatch(r"(?i)DFT\d*", row[0]), rows))
    if len(rows) <= _TITLE_LINES or any(is_number(row[0]) for row in rows[2:_TITLE_LINES]):
        return None
    names, sides, planes, times = rows[:_TITLE_LINES]
    time = Column.parse(0, times[0])
    if time.key not in ("time", "times"):
        raise InputError(
            f"Line {times.line} of a DFT file must begin with 'Time (min)' or 'Times (min)', "
            f"not {times[0]!r}. Check that it holds curves over time, under four title lines."
        )
    places = [index for index in range(1, names.width) if names[index]]
    if not all(is_number(times[index]) or is_missing(times[index]) for index in places):
        raise InputError(
            f"Line {times.line} must give each region's volume, or a full stop. Remove any column "
            "that is not a curve."
        )
    labels = [_label(index, names, sides) for index in places]
    if len(set(labels)) < len(labels):
        labels = [_label(index, names, sides, planes) for index in places]
    unit = "" if planes[0].lower() == "unknown" else planes[0]
    return _titled(layout, rows[_TITLE_LINES:], time.key == "times", time.unit, labels, unit)


def from_untitled(layout: Layout) -> Layout | None:
    """Name the columns of the simple form, which has no title lines: a time, then the curves."""
    rows = [row for row in layout.rows if not row.is_comment]
    if not rows or rows[0].width < 2 or not all(is_number(row[0]) for row in rows):
        return None
    framed = rows[0].width > 2 and all(a[1] == b[0] for a, b in pairwise(rows))
    labels = [f"{UNNAMED} {number}" for number in range(1, rows[0].width - framed)]
    return _titled(layout, rows, framed, None, labels, "")


def from_sif(layout: Layout) -> Layout | None:
    """Read a title (date, time, frames, columns, version, study, isotope) and rows in s."""
    rows = [row for row in layout.rows if not row.is_comment]
    title = " ".join(rows[0].cells).split() if rows else []
    if len(rows) < 2 or len(title) < 4 or rows[1].width < 2 or not title[2].isdecimal():
        return None
    if int(title[2]) != len(rows) - 1:
        raise InputError(f"It announces {title[2]} frames, but has {len(rows) - 1}. Correct it.")
    width = rows[1].width
    curves = (f"{UNNAMED} {number}" for number in range(1, width - 3))
    header = ["start [s]", "end [s]", "prompts", "randoms", *curves][:width]
    isotopes = [word for word in title[5:] if re.fullmatch(r"[A-Z][a-z]?-\d+m?", word)]
    isotope = next(iter(title[6:7] + isotopes), None)
    remarks = layout.remarks | ({"isotope": isotope} if isotope else {})
    return replace(layout, rows=[Row(rows[0].line, header), *rows[1:]], remarks=remarks)


def _label(index: int, *lines: Row) -> str:
    parts = [line[index] for line in lines if not is_missing(line[index])]
    return " ".join(parts) or f"{UNNAMED} {index}"


def _titled(
    layout: Layout, rows: list[Row], framed: bool, clock: str | None, labels: list[str], unit: str
) -> Layout:
    clock = clock or layout.remarks.get("timeunit")
    notices = () if clock else ("it declares no unit of time: minutes are the format's default.",)
    times = ["start", "end"] if framed else ["time"]
    header = [f"{name} [{clock or 'min'}]" for name in times] + labels
    remarks = layout.remarks | ({} if is_missing(unit) else {"unit": unit})
    rows = [Row(rows[0].line - 1, header), *rows]
    return replace(layout, rows=rows, remarks=remarks, notices=notices)
