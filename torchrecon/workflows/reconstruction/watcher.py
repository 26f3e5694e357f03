"""What a reconstruction tells its caller as it goes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchrecon.physics import Study
from torchrecon.solvers import Result
from torchrecon.solvers.base import Callback


class Watcher:
    """It prints nothing. The command line's subclass turns each event into a message."""

    def __init__(self, callbacks: Sequence[Callback] = ()) -> None:
        self.callbacks = callbacks

    def notice(self, text: str) -> None:
        """Something was assumed, or should be checked."""

    def started(self, method: str, study: Study) -> None:
        """The scan has been read and accepted."""

    def shared(self, processes: int) -> None:
        """Each process has its share of the scan."""

    def resumed(self, iteration: int) -> None:
        """The run goes on after this iteration."""

    @contextmanager
    def iterations(self, method: str) -> Iterator[Sequence[Callback]]:
        """Yield the solver's callbacks, for as long as it runs."""
        yield self.callbacks

    def checking(self, step: str) -> None:
        """Another reconstruction begins, for the comparison or the uncertainty."""

    def found_finished(self, folder: Path) -> None:
        """The run to resume had already ended."""

    def written(self, result: Result, metrics: dict[str, Any], folder: Path) -> None:
        """All the files are in place."""
