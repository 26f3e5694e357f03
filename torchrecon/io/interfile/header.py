"""The keys of an Interfile header."""

from __future__ import annotations

import copy
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.files import first_bytes
from torchrecon.io.tables.numerals import parse_all
from torchrecon.io.text import read_text

# Some writers leave out the e of an exponent: +2.000000+00.
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-]\d+$)")


class Header:
    """Keys and values. As the standard has it, case, spaces, `_` and `!` in a key do not count.

    A key may stand several times, once for each head or energy window; `every` gives them all.
    `text` is that of a header which is wrapped in the file at `path`.
    """

    def __init__(self, path: Path, text: str | None = None) -> None:
        self.path = path
        self.notices: list[str] = []
        self._values: dict[str, list[str]] = defaultdict(list)
        self._text = _header_text(path) if text is None else text
        lines = [line.partition(";")[0] for line in self._text.split("\n")]
        for line in re.sub(r"\\[ \t]*\n", "", "\n".join(lines)).split("\n"):
            key, separator, value = line.partition(":=")
            if not separator and "=" in line and not line.lstrip().startswith(("#", "=")):
                raise InputError(f"The line {line.strip()[:60]!r} must read `key := value`.")
            if _plain(key) == "endofinterfile":
                break
            if value := value.strip().strip("\"'"):
                self._values[_plain(key)].append(value)
        if not self._values:
            raise InputError("This is not an Interfile header: it has no `key := value` lines.")

    def __contains__(self, key: str) -> bool:
        return _plain(key) in self._values

    def with_comments(self) -> Header:
        """Return the header with the keys too that stand only in comments, as `;# key := value`."""
        header, found = copy.copy(self), {}
        for line in self._text.split("\n"):
            key, _, value = line.strip().lstrip(";#").partition(":=")
            if line.strip().startswith(";") and (value := value.partition(";")[0].strip()):
                found[_plain(key).lstrip("#")] = [value]
        header._values = found | self._values
        return header

    def every(self, key: str) -> list[str]:
        """Return the value of each line with this key."""
        return self._values.get(_plain(key), [])

    def starting(self, key: str) -> str | None:
        """Return the first value of a key that may go on with a unit or an index, if it has one."""
        pattern = re.compile(re.escape(_plain(key)) + r"([(\[].*)?")
        return next((v[0] for name, v in self._values.items() if pattern.fullmatch(name)), None)

    def text(self, key: str, default: str | None = None) -> str:
        """Return a key's one value. Without a default, the key is required."""
        values = self.every(key)
        if len({_plain(value) for value in values}) > 1:
            raise InputError(f"'{key}' has several values, {values[:4]}, and only one can be used.")
        if not values and default is None:
            raise InputError(f"The header has no '{key}'. Add the line '{key} := ...'.")
        return values[0] if values else str(default)

    def word(self, key: str) -> str:
        """Return a value in lower case and without spaces, or nothing."""
        return _plain(self.text(key, ""))

    def choice(self, key: str, choices: Sequence[str], default: str | None = None) -> str:
        """Return the one of `choices` that a key names."""
        return pick(key, self.text(key, default), choices)

    def numbers(self, key: str) -> list[float]:
        """Return a required list such as `{1, 2}`, or one number."""
        return parse_numbers(key, self.text(key))

    def number(self, key: str, default: float | None = None) -> float:
        """Return one number."""
        if key not in self and default is not None:
            return default
        values = {each for text in self.every(key) for each in parse_numbers(key, text)}
        if len(values) != 1:
            raise InputError(f"'{key}' must be one number, not {self.text(key)[:60]!r}.")
        return values.pop()

    def number_or(self, key: str, default: float) -> float:
        """Return a number that the data can be read without, or `default` if it is not one."""
        try:
            return self.number(key, default)
        except InputError:
            return default

    def count(self, key: str, default: int | None = None, minimum: int = 1) -> int:
        """Return one whole number."""
        value = self.number(key, default)
        if value < minimum or value != int(value):
            raise InputError(f"'{key}' must be a whole number from {minimum}, not {value:g}.")
        return int(value)

    def frame_times(self, frames: int) -> dict[str, np.ndarray]:
        """Return `frame_start` and `frame_duration` in s, each if every frame has it."""
        times = {}
        for name, key in (("frame_start", "relative start time"), ("frame_duration", "duration")):
            if keys := self.frame_keys(f"image {key} (sec)", frames):
                times[name] = np.array([self.number(each) for each in keys])
        return times if np.any(times.get("frame_duration", 1)) else {}

    def frame_keys(self, key: str, frames: int) -> list[str]:
        """Return the key of each frame's value, or none if the header has no such values."""
        if f"{key} [1]" not in self:
            return [key] if frames == 1 and key in self else []
        for frame in range(1, frames + 1):
            self.text(f"{key} [{frame}]")
        return [f"{key} [{frame}]" for frame in range(1, frames + 1)]


def pick(key: str, value: str, choices: Sequence[str]) -> str:
    """Return the one of `choices` that `value` spells."""
    for choice in choices:
        if _plain(choice).replace("-", "") == _plain(value).replace("-", ""):
            return choice
    raise InputError(
        f"'{key} := {value[:60]}' is not supported. It must be {' or '.join(choices)}."
    )


def parse_numbers(key: str, text: str) -> list[float]:
    """Return the numbers of one value. One comma outside braces is a decimal comma."""
    listed = text.startswith("{") or text.count(",") > 1
    cells = [each.strip() for each in text.strip("{} ").split(",")] if listed else [text]
    values = parse_all([_BARE_EXPONENT.sub("e", cell) for cell in cells])
    if values is None:
        raise InputError(
            f"'{key} := {text[:60]}' is not a plain number. Write it with a decimal point and "
            "without a unit."
        )
    return values


def _plain(text: str) -> str:
    return re.sub(r"[\s_!%]", "", text.lower()).replace("center", "centre")


def _header_text(path: Path) -> str:
    """Return the text of a header, which the data may follow in the same file."""
    start = first_bytes(path, 2**20)
    end = re.search(rb"(?i)end of interfile", start)
    if end and b"\0" in start[end.end() :].rstrip(b"\0"):
        return re.sub(r"\r\n?", "\n", start[: end.end()].decode("utf-8", errors="replace"))
    return read_text(path)
