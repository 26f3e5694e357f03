"""Constants that are built on first use."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from torchrecon.kernels.modes import build_constant, untraced

T = TypeVar("T")


class Cache:
    """The tables of one module, by key: usually a device, a dtype and a shape.

    Copies of the module share it and pickles leave it out, since it can always be rebuilt.
    Only the `size` most recently used entries are kept. They are built outside autograd, autocast
    and function transforms, so nothing that `varies` may go into one.
    """

    def __init__(self, size: int = 8) -> None:
        self._size = size
        self._entries: dict[Hashable, Any] = {}

    @untraced
    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return the entry for `key`, from `build()` if there is none."""
        entry = self._entries.pop(key) if key in self._entries else build_constant(build)
        self._entries[key] = entry
        if len(self._entries) > self._size:
            del self._entries[next(iter(self._entries))]
        return entry

    def __deepcopy__(self, memo: dict[int, Any]) -> Cache:
        return self

    def __reduce__(self) -> tuple[type[Cache], tuple[int]]:
        return Cache, (self._size,)


class Same:
    """Part of a key that matches only this very object. It holds it, so no other gets its id."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other._value is self._value
