"""A named array in a file, whose size is known before it is read."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.files import parsing
from torchrecon.io.limits import check_array


@dataclass(frozen=True)
class Variable:
    """An array, text or sparse matrix that is read only on demand."""

    shape: tuple[int, ...]
    itemsize: int
    fetch: Callable[[], Any]
    entries: int | None = None
    """For a sparse matrix, the number of values that are stored."""

    @classmethod
    def of(cls, value: Any) -> "Variable":
        """Return the variable of a value that is already in memory."""
        return cls(np.shape(value), 0, lambda: value, getattr(value, "nnz", None))

    @classmethod
    def unreadable(cls, why: str) -> "Variable":
        """Return a variable that is listed, and refused only if it is used."""

        def refuse() -> None:
            raise InputError(why)

        return cls((1, 1), 0, refuse)

    def read(self, name: str) -> Any:
        """Return the value, if it fits in memory. Text comes as `str`."""
        size = self.shape if self.entries is None else (self.entries + max(self.shape),)
        check_array(size, self.itemsize, name)
        with parsing():
            return _decoded(self.fetch())


Variables = dict[str, Variable]


def joined(parts: Iterable[Variables]) -> Variables:
    """Return the variables of all the parts."""
    return {path: variable for part in parts for path, variable in part.items()}


def describe(variables: Variables) -> str:
    """Return the names and shapes, for a message."""
    listed = [f"{name} {variable.shape}" for name, variable in variables.items()]
    return ", ".join(listed[:20]) + (", ..." if listed[20:] else "") or "nothing"


def check_version(found: Any, known: int, kind: str) -> None:
    """Refuse a file of a format version that this release does not know."""
    if np.ravel(found).tolist() not in [[version] for version in range(1, known + 1)]:
        raise InputError(
            f"This {kind} has format version {found}, and this torchrecon reads up to {known}. "
            "Upgrade torchrecon."
        )


def _decoded(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "SUO":
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value
