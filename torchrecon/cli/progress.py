"""The progress bar."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

from torchrecon.solvers import Progress
from torchrecon.solvers.base import Callback

SECONDS_BETWEEN_LINES = 10


@contextmanager
def progress_bar(title: str) -> Iterator[Callback]:
    """Yield a solver callback that draws a bar. A log file gets a line now and then instead."""
    console = Console(stderr=True)
    bar = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(),
        bars.TextColumn("{task.fields[change]}"),
        console=console,
        disable=not console.is_terminal,
        refresh_per_second=4,
    )
    task, logged_at = bar.add_task(title, total=None, change=""), time.monotonic()

    def update(progress: Progress) -> None:
        nonlocal logged_at
        done, history = progress.state.iteration, progress.history
        change = f"change {history[-1].change:.1e} at {history[-1].iteration}" if history else ""
        bar.update(task, completed=done, total=progress.total, change=change)
        if bar.disable and time.monotonic() - logged_at > SECONDS_BETWEEN_LINES:
            console.out(f"{title} {done}/{progress.total} {change}", highlight=False)
            logged_at = time.monotonic()

    if bar.disable:
        yield update
        return
    with bar:
        yield update
