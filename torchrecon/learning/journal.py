"""What a training run has reached, in memory and in its folder."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.io.atomic import write_errors
from torchrecon.io.files import reading
from torchrecon.io.stored.settings import first_change, flattened
from torchrecon.learning.checkpoints import (
    carried_then,
    content_of,
    known_settings,
    read_checkpoint,
    weights_of,
    write_checkpoint,
)
from torchrecon.learning.network import Unrolled
from torchrecon.learning.plan import Plan
from torchrecon.learning.recipes import plain, usual_settings
from torchrecon.solvers.methods import defaults, defaults_of
from torchrecon.solvers.released import as_released, released_options

BEST, LAST, EVENTS = "model.ckpt", "last.ckpt", "tensorboard"


@dataclass(frozen=True)
class Validation:
    """The mean loss of the validation set after some steps."""

    step: int
    loss: float


class Journal:
    """The history, the best weights and the optimiser's state. `last.ckpt` holds all three."""

    def __init__(
        self,
        folder: Path,
        network: Unrolled,
        plan: Plan,
        config: Mapping[str, Any] | None,
        config_defaults: Mapping[str, Any] | None = None,
    ) -> None:
        self.folder, self.last = folder, folder / LAST
        self.network, self.plan = network, plan
        self.history: tuple[Validation, ...] = ()
        self.best_weights: dict[str, Tensor] = {}
        self.optimizer: dict[str, Any] | None = None
        self._content = content_of(network, config) | {"plan": asdict(plan)}
        self._config_defaults = plain(config_defaults or {})

    @property
    def step(self) -> int:
        """The steps taken up to the last validation."""
        return self.history[-1].step if self.history else 0

    @property
    def best(self) -> Validation:
        """The validation with the lowest loss."""
        return min(self.history, key=lambda each: (math.isnan(each.loss), each.loss))

    @property
    def finished(self) -> bool:
        """Whether the steps, or the patience, have run out."""
        if not self.history:
            return False
        in_vain = sum(each.step > self.best.step for each in self.history)
        return self.step >= self.plan.steps or in_vain >= (self.plan.patience or math.inf)

    def begin(self, overwrite: bool) -> None:
        """Make way for a new run. An earlier `model.ckpt` stays until the first save."""
        if not overwrite and any((self.folder / name).exists() for name in (BEST, LAST)):
            raise InputError(
                f"{self.folder} already holds a training run. Go on with resume=true, replace it "
                "with overwrite=true, or choose another folder."
            )
        with write_errors(self.folder):
            for file in [self.last, *self.folder.glob(f"{EVENTS}/events.out.tfevents.*")]:
                file.unlink(missing_ok=True)

    def record(self, validation: Validation, optimizer: dict[str, Any]) -> None:
        """Note a validation of the network as it is now."""
        self.history, self.optimizer = (*self.history, validation), optimizer
        if self.best is validation:
            self.best_weights = weights_of(self.network)

    def save(self) -> None:
        """Write both checkpoints. Each is a network that `load_network` reads."""
        history = [asdict(each) for each in self.history]
        progress = {"history": history, "best": self.best_weights, "optimizer": self.optimizer}
        write_checkpoint(self.folder / BEST, self._content | {"weights": self.best_weights})
        last = {"weights": weights_of(self.network), "progress": progress}
        write_checkpoint(self.last, self._content | last)

    def load(self) -> dict[str, Any]:
        """Go back to `last.ckpt`, if it is of the same run, and return what it holds."""
        with reading(self.last) as file:
            self.restore(saved := read_checkpoint(file))
        return saved

    def restore(self, saved: dict[str, Any]) -> None:
        """Go back to what a `last.ckpt` holds."""
        if "progress" not in saved:
            raise InputError("It holds no run to resume. Start afresh with overwrite=true.")
        self.network.solver = as_released(self.network.solver, known_settings(saved))
        self.network.carries &= carried_then(saved)
        self._content |= content_of(self.network, self._content["config"])
        earlier, now = _settings(saved), _settings(self._content)
        if change := first_change(earlier, now, _settings(self._usual_content())):
            raise InputError(
                f"This run had {change}. Resume with the same settings, or start afresh with "
                "resume=false overwrite=true."
            )
        self.network.load_state_dict(saved["weights"])
        self.history = tuple(Validation(**each) for each in saved["progress"]["history"])
        self.best_weights = saved["progress"]["best"]
        self.optimizer = saved["progress"]["optimizer"]

    def _usual_content(self) -> dict[str, Any]:
        """Return the default of every setting."""
        method = self._content["method"]
        return {
            "method": method and plain(defaults(method["name"]) | released_options(method["name"])),
            "solver": None if method else usual_settings(self.network.solver),
            "network": plain(defaults_of(type(self.network))),
            "plan": defaults_of(type(self.plan)),
            "config": self._config_defaults,
        }


def _settings(content: Mapping[str, Any]) -> dict[str, Any]:
    """Return, by dotted name, all that decides the weights: where they are computed does not."""
    parts = {name: content.get(name) for name in ("method", "solver", "network", "block")}
    flat = flattened({**content["config"], **parts, **content["plan"]})
    incidental = "processes", "accelerator", "network.checkpointing"
    return {name: value for name, value in flat.items() if name not in incidental}
