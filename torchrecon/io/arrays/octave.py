"""The text files that Octave's `save` writes unless it is told otherwise."""

import math
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from torchrecon.errors import InputError
from torchrecon.io.arrays.variables import Variable, Variables, joined
from torchrecon.io.files import parsing
from torchrecon.io.limits import check_array
from torchrecon.io.text import read_text

SAVE_AS_V7 = "Save it again with save('-v7', FILE)."

_NUMERIC = ("scalar", "matrix", "bool")


def list_octave(path: Path) -> Variables:
    """Return the variables of a text file. A struct's fields are `struct/field`."""
    lines = deque(read_text(path).split("\n"))
    variables: Variables = {}
    with parsing():
        while _reach_name(lines):
            variables |= _flattened(*_named(lines))
    return variables


def _flattened(name: str, value: Any) -> Variables:
    if isinstance(value, InputError):
        return {name: Variable.unreadable(str(value))}
    if not isinstance(value, dict):
        return {name: Variable.of(value)}
    return joined(_flattened(f"{name}/{field}", each) for field, each in value.items())


def _reach_name(lines: deque[str]) -> bool:
    while lines and not lines[0].startswith("# name: "):
        lines.popleft()
    return bool(lines)


def _entry(lines: deque[str], key: str) -> str:
    line = lines.popleft()
    if not line.startswith(f"# {key}:"):
        raise ValueError(f"expected '# {key}:', found {line[:40]!r}")
    return line.partition(":")[2].strip()


def _named(lines: deque[str]) -> tuple[str, Any]:
    """Read the next variable. One of a type that we do not read is the error to raise on use."""
    _reach_name(lines)
    name, kind = _entry(lines, "name"), _entry(lines, "type").removeprefix("global ")
    if kind.endswith("string"):
        return name, _text(lines)
    if kind.endswith("range"):
        lines.popleft()
        first, last, step = _numbers(lines)[:3]
        count = math.floor((last - first) / step + 1e-9) + 1
        check_array((count,), 8, name)
        return name, (first + step * np.arange(count))[None]
    if kind.endswith("struct"):
        _shape(lines)
        return name, dict(_named(lines) for _ in range(int(_entry(lines, "length"))))
    if kind == "cell":
        shape = _shape(lines)
        items = [_named(lines)[1] for _ in range(math.prod(shape))]
        return name, np.fromiter(items, object).reshape(shape, order="F")
    if kind.endswith(_NUMERIC) and "complex" not in kind and "permutation" not in kind:
        return name, _array(lines, kind, name)
    return name, InputError(f"{name} is an Octave {kind}. Save it as real numbers or as text.")


def _array(lines: deque[str], kind: str, name: str) -> Any:
    if not kind.endswith("matrix"):
        return _numbers(lines).reshape(1, 1)
    if "sparse" in kind:
        count, shape = int(_entry(lines, "nnz")), _shape(lines)
        rows, columns, values = _numbers(lines).reshape(count, 3).T
        return scipy.sparse.coo_array(
            (values, (rows.astype(int) - 1, columns.astype(int) - 1)), shape
        )
    by_rows, shape = lines[0].startswith("# rows"), _shape(lines)
    if "diagonal" in kind:
        check_array(shape, 8, name)
        return scipy.sparse.diags_array(_numbers(lines), shape=shape).toarray()
    return _numbers(lines).reshape(shape, order="C" if by_rows else "F")


def _shape(lines: deque[str]) -> tuple[int, ...]:
    if lines[0].startswith("# rows"):
        return int(_entry(lines, "rows")), int(_entry(lines, "columns"))
    _entry(lines, "ndims")
    return tuple(map(int, lines.popleft().split()))


def _numbers(lines: deque[str]) -> np.ndarray:
    words: list[str] = []
    while lines and not lines[0].startswith("#"):
        words += lines.popleft().replace("NA", "NaN").split()
    return np.array(words, float)


def _text(lines: deque[str]) -> Any:
    if not lines[0].startswith("# elements"):  # an empty one, given by its shape
        return np.empty((0, 0))
    rows = []
    for _ in range(int(_entry(lines, "elements"))):
        length, row = int(_entry(lines, "length")), lines.popleft()
        while len(row.encode()) < length:
            row += "\n" + lines.popleft()
        rows.append(row)
    return np.array(rows)
