"""Let a finished run go on: for more iterations, or to a lower tolerance."""

import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import yaml

from torchrecon.errors import InputError
from torchrecon.io.files import parsing, reading
from torchrecon.io.stored.results import RESULT_FILE, read_result_ending
from torchrecon.io.stored.saved_state import save_state
from torchrecon.solvers import Progress, Result
from torchrecon.workflows.reconstruction.choice import Choice

FINISHED_FILE = ".fingerprint"
LAST_STATE_FILE = "last_state.h5"
_MOST_BYTES_UNASKED = 250e6


@dataclass(frozen=True)
class Extension:
    """A finished run that a new one continues.

    Attributes:
        digest: Its own, which differs from the new run's if the tolerance does.
        limit, iterations: The most that it was allowed, and those that ran.
        is_futile: It converged, and would stop at the same iteration again.
        state: The file of its last state, if that was kept.
    """

    digest: str
    limit: int
    iterations: int
    is_futile: bool
    state: Path | None

    @classmethod
    def of(
        cls, folder: Path, choice: Choice, digest_of: Callable[[Mapping[str, Any]], str]
    ) -> Self | None:
        """Return the folder's run, if `choice` differs from it only in going further."""
        digest, limit, *_ = [*(folder / FINISHED_FILE).read_text("latin-1").split(), "", ""]
        has_files = all((folder / name).is_file() for name in (RESULT_FILE, "config.yaml"))
        if not (has_files and limit.isdecimal() and "iterations" in choice.method):
            return None
        settings, solver = choice.decisive(), choice.solver
        tolerance = _tolerance_in(folder) if "tolerance" in settings else None
        if is_stricter := tolerance is not None and solver.tolerance < tolerance:
            settings["tolerance"] = tolerance
        if not (is_stricter or solver.iterations > int(limit)) or digest_of(settings) != digest:
            return None
        iterations, converged = read_result_ending(folder / RESULT_FILE)
        if iterations > solver.iterations:
            return None
        state = folder / LAST_STATE_FILE
        is_futile = converged and not is_stricter
        return cls(digest, int(limit), iterations, is_futile, state if state.is_file() else None)

    def notices(self) -> list[str]:
        """Return why the run does not simply go on, if it does not."""
        if self.is_futile:
            return [
                f"The run converged at iteration {self.iterations}, so more iterations change "
                "nothing. To go on, lower method.tolerance too."
            ]
        repeated = (
            f"The run has no {LAST_STATE_FILE}, so its {self.iterations} iterations are repeated "
            "first. keep_state=true keeps that file, however large it is."
        )
        return [repeated] * (self.state is None)


@dataclass(frozen=True)
class StateKeeper:
    """Writes a finished run's last state, as the option `keep_state` asks."""

    wanted: bool | str

    def __post_init__(self) -> None:
        if not isinstance(self.wanted, bool) and self.wanted != "auto":
            raise InputError(f"keep_state must be true, false or auto, not {self.wanted!r}.")

    def write(self, stage: Path, folder: Path, result: Result, digest: str) -> None:
        """Put the state into `stage`. A result that was read from `folder` keeps what it had."""
        if result.state is None:
            if (folder / LAST_STATE_FILE).is_file():
                shutil.copy(folder / LAST_STATE_FILE, stage)
            return
        state = result.state.gathered()
        size = sum(getattr(leaf, "nbytes", 0) for leaf in state.flatten().values())
        if self.wanted is True or (self.wanted and size <= _MOST_BYTES_UNASKED):
            last = Progress(state, state.iteration, result.history, True)
            save_state(stage / LAST_STATE_FILE, last, digest)


def _tolerance_in(folder: Path) -> float | None:
    with reading(folder / "config.yaml") as file, parsing():
        tolerance = (yaml.safe_load(file.read_bytes()).get("method") or {}).get("tolerance")
        # YAML reads 1e-05 as text.
        return float(tolerance) if isinstance(tolerance, str) else tolerance
