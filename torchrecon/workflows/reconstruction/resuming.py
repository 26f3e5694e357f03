"""Run a solver so that it can be stopped at any moment and go on later."""

import time
from collections.abc import Sequence
from pathlib import Path

import torch

from torchrecon.errors import InputError
from torchrecon.io.stored.saved_state import load_state, save_state
from torchrecon.physics import Study
from torchrecon.solvers import Progress, Result, Solver
from torchrecon.solvers.base import Callback
from torchrecon.stops import is_from_outside
from torchrecon.workflows.reconstruction.watcher import Watcher

STATE_FILE = "state.h5"


class StateSaver:
    """A solver callback that writes the state to `path` every `interval` seconds."""

    def __init__(self, path: Path, digest: str, interval: float) -> None:
        self.path, self.digest, self.interval = path, digest, interval
        self._unsaved: Progress | None = None
        self._saved_at = time.monotonic()
        self._has_run = False

    def __call__(self, progress: Progress) -> None:
        self._unsaved, self._has_run = progress, True
        if time.monotonic() - self._saved_at >= self.interval:
            self.save()

    def save(self) -> None:
        """Write the last whole iteration, unless that has been done."""
        if self._unsaved is not None:
            save_state(self.path, self._unsaved, self.digest)
        self._unsaved, self._saved_at = None, time.monotonic()

    def rescue(self, reason: BaseException) -> None:
        """Save what can be saved of a run that has stopped, and say so in its exception."""
        if isinstance(reason, InputError) and not self._has_run:
            return
        notes = []
        try:
            self.save()
        except InputError as error:
            notes += [] if isinstance(reason, InputError) else [str(error)]
        except (RuntimeError, MemoryError) as error:
            # Part of the state is out of reach. That which was saved before stays.
            if not is_from_outside(error):
                raise
        if self.path.exists():
            notes.append(
                f"The state is in {self.path}: run again with resume=true and the same out=."
            )
        if isinstance(reason, InputError | KeyboardInterrupt):
            reason.args = (" ".join([str(reason) or "Interrupted.", *notes]),)
        elif notes:
            reason.add_note(" ".join(notes))


def solve(
    solver: Solver,
    study: Study,
    saver: StateSaver,
    callbacks: Sequence[Callback],
    watcher: Watcher,
    *,
    saved: tuple[Path, str] | None,
) -> Result:
    """Run a solver, from the start or from a `saved` state: its file and its digest."""
    callbacks = [saver, *callbacks]
    if saved is None:
        return solver(study, callbacks=callbacks)
    leaves, history = load_state(*saved)
    with torch.no_grad():
        state = solver.init(study).restore(leaves)
    if state.iteration > solver.iterations:
        raise InputError(f"The saved run is past iteration {solver.iterations}. Ask for more.")
    watcher.resumed(state.iteration)
    return solver(study, callbacks=callbacks, state=state, history=history)
