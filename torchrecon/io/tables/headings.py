"""The heading of a column: its name, and the unit that it may carry."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass

from torchrecon.io.units import is_unit

_BRACKETS = re.compile(r"(.*?)[\s_]*[\[({]([^\[\](){}]*)[\])}]")
_SQUARE = re.compile(r"(.*?)[\s_]*\[([^\[\]]*)\]")  # PMOD's units hold other brackets
_SEPARATOR = re.compile(r" in |[\s_/,.]+")


@dataclass(frozen=True)
class Column:
    """A column's heading.

    Attributes:
        index: Its place in each row.
        heading: The text as written.
        name: The heading without a known unit, so `Putamen (left)` stays whole.
        key: The name in lower case, with only its letters and digits and without brackets.
        unit: What stands in its brackets, ends it, or stands in a row of units below it.
    """

    index: int
    heading: str
    name: str
    key: str
    unit: str | None

    @classmethod
    def parse(cls, index: int, heading: str) -> Column:
        heading = " ".join(heading.split())
        name, unit = _split_unit(heading[:200])
        known = unit is not None and is_unit(unit)
        return cls(index, heading, name if known else heading, as_key(name), unit)


def as_key(name: str) -> str:
    """Return a name in the form in which spellings are compared."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def _split_unit(heading: str) -> tuple[str, str | None]:
    if match := _BRACKETS.fullmatch(heading) or _SQUARE.fullmatch(heading):
        return match[1] or heading, match[2].strip() or None
    for gap in _SEPARATOR.finditer(heading):
        if gap.start() and is_unit(heading[gap.end() :]):
            return heading[: gap.start()], heading[gap.end() :]
    return heading, None
