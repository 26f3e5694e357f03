"""Compare the settings that a run stored with today's, which may have more names."""

from collections.abc import Mapping
from typing import Any


def first_change(
    earlier: Mapping[str, Any], now: Mapping[str, Any], defaults: Mapping[str, Any]
) -> str | None:
    """Return `name=earlier, not now` for a setting that differs, or None if none does.

    A setting that `earlier` lacks was added after that run, which so ran as its default does.
    """
    now, defaults = flattened(now), flattened(defaults)
    earlier = {name: defaults.get(name) for name in now} | flattened(earlier)
    for name, value in earlier.items():
        if value != now.get(name):
            return f"{name}={value}, not {now.get(name)}"
    return None


def flattened(node: Any, path: str = "") -> dict[str, Any]:
    """Return nested settings by their dotted names."""
    if not isinstance(node, Mapping):
        return {path.removesuffix("."): node}
    return {k: v for key in node for k, v in flattened(node[key], f"{path}{key}.").items()}
