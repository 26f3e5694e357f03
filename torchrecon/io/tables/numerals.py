"""Numbers as people write them: with a decimal point or comma, and with digits in groups."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

_MISSING = {"", "n/a", "na", "n.a.", "nan", "#n/a", "null", "none", "nd", "n.d.", "-", "--", "."}
_MISSING |= {"\u2013", "\u2014", "<na>", "\\n"}
_PLAIN = re.compile(r"[+-]?(?:\d+(?:([.,])\d*)?|([.,])\d+)(?:e[+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?")
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "d": "e"})


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def is_number(cell: str) -> bool:
    text = _plain(cell)
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


class Numerals:
    """The way one file writes numbers, learnt from those of its cells that leave no doubt.

    `1,234` is either a little over one or over a thousand; `0,5` or `1,234.5` nearby settles it.
    """

    def __init__(self, cells: Iterable[str], delimiter: str = "") -> None:
        self._decimal: set[str] = set()
        self._grouping: set[str] = set()
        for text in map(_plain, cells):
            plain, grouped = _PLAIN.fullmatch(text), _GROUPED.fullmatch(text)
            if plain and not grouped:
                self._decimal.update(plain[1] or plain[2] or "")
            elif grouped and not plain:
                self._grouping.add(grouped[1])
                self._decimal.update(grouped[2] or "")
        if not self._decimal:
            self._decimal = {".", ","} if delimiter == ";" else {"."}
            self._decimal -= self._grouping
        elif delimiter == "," and self._decimal == {"."}:
            self._grouping.add(",")

    def parse(self, cell: str) -> float:
        """Return a cell's value, or NaN if it is missing. A ValueError says what is wrong."""
        if is_missing(cell):
            return math.nan
        text = _plain(cell)
        plain, grouped = _PLAIN.fullmatch(text), _GROUPED.fullmatch(text)
        if plain and grouped and (grouped[1] in self._decimal) == (grouped[1] in self._grouping):
            raise ValueError(
                f"could hold decimals or thousands after the '{grouped[1]}'. "
                "Use one decimal mark throughout, and no thousands separator"
            )
        if grouped and (not plain or grouped[1] in self._grouping):
            text = text.replace(grouped[1], "")
        elif not plain:
            clock = re.fullmatch(r"\d+(:\d\d)+([.,]\d+)?", text)
            cure = "Write times as one number from the injection" if clock else "Write a number"
            raise ValueError(f"is not a number. {cure}, or n/a if it is missing")
        value = float(text.replace(",", ".")) / (100 if cell.endswith("%") else 1)
        if not math.isfinite(value):
            raise ValueError("is too large. Correct it")
        return value


def parse_all(cells: Sequence[str]) -> list[float] | None:
    """Return the values of cells that belong together; None if one is missing or no number."""
    numerals = Numerals(cells)
    try:
        values = [numerals.parse(cell) for cell in cells]
    except ValueError:
        return None
    return None if any(map(math.isnan, values)) else values


def _plain(cell: str) -> str:
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    return text.lower().translate(_LOOKALIKES).removesuffix("%").removeprefix("'").strip()
