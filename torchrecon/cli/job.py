"""One run of a command, in this process or in a launcher's."""

import gc
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from torchrecon.cli import console
from torchrecon.cli.advice import advice
from torchrecon.cli.defaults import complete
from torchrecon.cli.settings import flag
from torchrecon.cli.signals import terminating_gently
from torchrecon.errors import InputError
from torchrecon.ranks.launchers import alone, launched

_EXPECTED = (InputError, FloatingPointError, OmegaConfBaseException)


@dataclass(frozen=True)
class Job:
    """Runs `cli.COMMAND.run`. In a sweep, a failure is reported at once and the rest go on."""

    command: str
    swept: bool = False

    def run(self, config: DictConfig) -> int:
        """Run the command, and return its exit status."""
        try:
            with terminating_gently():
                self._call(config)
        except _EXPECTED as error:
            return self._fail(str(error), config)
        except Exception as error:
            bug = f"This is a bug in torchrecon.\n{traceback.format_exc()}"
            return self._fail(advice(error, self.command) or bug, config)
        return 0

    def _call(self, config: DictConfig) -> None:
        with _collector_paused():
            from torchrecon.io.limits import memory_limit

            command = import_module(f"torchrecon.cli.{self.command}")
        complete(self.command, config)
        launcher = nullcontext() if flag(config, "join") else alone()
        with launcher, memory_limit(config.get("max_memory_gb")):
            command.run(config)

    def _fail(self, message: str, config: DictConfig) -> int:
        if self.swept:
            hydra = HydraConfig.get()
            message = f"Job #{hydra.job.num} ({' '.join(hydra.overrides.task)}) failed: {message}"
            with suppress(OSError, InputError):
                place = launched() if flag(config, "join") else None
                if place is None or place.rank == 0:
                    Path(hydra.runtime.output_dir, "error.log").write_text(f"{message}\n", "utf-8")
        console.error(message)
        return 1


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Imports make many objects and no garbage. The collector would search them many times."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
