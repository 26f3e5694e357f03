"""Every form of table as a header with rows below it, whatever program wrote it."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from torchrecon.errors import InputError
from torchrecon.io.arrays.containers import format_of, is_container
from torchrecon.io.files import naming, user_path
from torchrecon.io.tables.array_tables import array_layouts
from torchrecon.io.tables.cells import Layout, Row, layouts
from torchrecon.io.tables.headings import as_key
from torchrecon.io.tables.remarks import remarks_in
from torchrecon.io.tables.turku import from_dft, from_sif, from_untitled
from torchrecon.io.units import is_time


def table_layouts(path: str | Path) -> Iterator[Layout]:
    """Yield each way in which a file might be a table, the likeliest first."""
    file = user_path(path)
    if holds_arrays(file):
        yield from array_layouts(file)
        return
    by_suffix = {".sif": from_sif, ".acqtimes": _from_acqtimes}
    by_suffix |= dict.fromkeys((".dft", ".kbq"), from_untitled)
    for layout in layouts(path):
        layout = replace(layout, remarks=remarks_in(layout))
        with naming(path):
            _refuse_sections(layout)
            titled = from_dft(layout)
            if titled is None and file.suffix.lower() in by_suffix:
                titled = by_suffix[file.suffix.lower()](layout)
        yield titled or layout


def holds_arrays(file: Path) -> bool:
    """Tell whether a file has named arrays. Any other zip archive is taken for a workbook."""
    with suppress(OSError):  # the reader of text names the cause
        kind = format_of(file) if file.stat().st_size else None
        return is_container(kind) and (kind != "npz" or file.suffix.lower() == ".npz")
    return False


def _from_acqtimes(layout: Layout) -> Layout | None:
    """Read PMOD's frames: a comment with the unit, their number, and rows of start and end."""
    rows = [row for row in layout.rows if not row.is_comment]
    count = re.match(r"\d+", rows[0][0]) if rows else None
    if not count or len(rows) < 2 or any(row.width != 2 for row in rows[1:]):
        return None
    if int(count[0]) != len(rows) - 1:
        raise InputError(f"It announces {count[0]} frames, but has {len(rows) - 1}. Correct it.")
    title = " ".join(cell for row in layout.rows if row.is_comment for cell in row.cells)
    unit = next(filter(is_time, re.findall(r"\w+", title)), "s")
    return replace(layout, rows=[Row(rows[0].line, [f"start [{unit}]", "end"]), *rows[1:]])


def _refuse_sections(layout: Layout) -> None:
    if sum(row.is_comment and as_key("".join(row.cells)) == "data" for row in layout.rows) > 1:
        raise InputError(
            "It has several '# DATA' sections, as PMOD's .kmData files do. Save the tissue curves "
            "and each blood curve in a file of their own."
        )
