"""A bar for the slow steps before a solver starts."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

T = TypeVar("T")


def tracked(steps: Sequence[T], title: str) -> Iterable[T]:
    """Return `steps`, with a passing bar on the terminal if there is one, and several steps."""
    from rich.console import Console
    from rich.progress import track

    console = Console(stderr=True)
    if len(steps) < 2 or not console.is_terminal or console.is_jupyter:
        return steps
    return track(steps, title, console=console, transient=True, refresh_per_second=4)
