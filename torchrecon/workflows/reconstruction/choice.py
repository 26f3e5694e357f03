"""The solver that a name, an object or a checkpoint stands for, and how a run describes it."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from typing import Any

import torch

from torchrecon.errors import InputError
from torchrecon.io.files import reading
from torchrecon.io.stored.fingerprints import decisive_options
from torchrecon.learning import Unrolled, load_network
from torchrecon.learning.needs import block_channels, inference_memory
from torchrecon.learning.recipes import describe, method_of, plain
from torchrecon.physics import Study
from torchrecon.solvers import Solver, create
from torchrecon.solvers.memory import estimate_memory
from torchrecon.solvers.methods import REGISTRY, defaults
from torchrecon.solvers.released import released_options


@dataclass(frozen=True)
class Choice:
    """A solver, the name and plain options that files give it, and its network if it is one."""

    solver: Solver
    method: dict[str, Any]
    network: Unrolled | None = None

    @property
    def name(self) -> str:
        """What messages and files call the method."""
        return self.method["name"]

    def decisive(self) -> dict[str, Any]:
        """Return the settings that a resumed run must share. It may go on for longer."""
        if self.method.get("unrolled"):
            return self.method | {"unrolled": decisive_options(self.method["unrolled"])}
        options = decisive_options(self.method) if self.name in REGISTRY else self.method
        return {key: value for key, value in options.items() if key != "iterations"}

    def as_released(self) -> "Choice | None":
        """Return the same request as release 0.1.0 took it, if that differs."""
        if self.name not in REGISTRY:
            return None
        usual, later = plain(defaults(self.name)), released_options(self.name)
        unasked = {key: later[key] for key in later if self.method[key] == usual[key]}
        options = {key: value for key, value in self.method.items() if key != "name"}
        return _named(self.name, options | unasked) if unasked else None

    def memory(self, study: Study) -> float:
        """Return the bytes that reconstructing a scan takes."""
        if self.network is not None:
            return inference_memory(self.network, study)
        return estimate_memory(study, self.method)

    def solver_on(self, device: torch.device) -> Solver:
        """Return the solver on a device, and leave the caller's own where it is."""
        elsewhere = any(each.device != device for each in self.solver.state_dict().values())
        return deepcopy(self.solver).to(device) if elsewhere else self.solver


def choose(
    method: str | Solver | Unrolled | None, checkpoint: str | Path | None, options: dict[str, Any]
) -> Choice:
    """Return the choice that the arguments of `reconstruct` make."""
    if checkpoint is not None and method is not None:
        raise InputError("Give a method or a checkpoint, not both.")
    if checkpoint is None and (method is None or isinstance(method, str)):
        return _named("dct" if method is None else method, options)
    if options:
        raise InputError(
            f"{', '.join(options)} can be set only for a method that is given by its name. A "
            "solver or a network has its own settings."
        )
    if checkpoint is not None:
        with reading(checkpoint) as file:
            return _trained(load_network(file), sha256(file.read_bytes()).hexdigest())
    if isinstance(method, Unrolled):
        return _trained(method, _digest(method, method.options))
    if isinstance(method, Solver):
        return _built(method)
    raise InputError(
        f"method must be a name such as 'osem', a solver or a network, not {method!r}."
    )


def _named(name: str, options: dict[str, Any]) -> Choice:
    if Path(name).suffix == ".ckpt":
        raise InputError(f"Give a trained network as checkpoint={name!r}.")
    usual = defaults(name)
    for option in sorted(options.keys() - usual.keys()):
        if option in Study.__dataclass_fields__:
            raise InputError(f"{name} has no option {option!r}. For the scan's, use reading=.")
    return Choice(create(name, **options), plain({"name": name, **usual, **options}))


def _trained(network: Unrolled, digest: str) -> Choice:
    described = {"unrolled": network.method, "channels": block_channels(network), "sha256": digest}
    return Choice(network.as_solver(), {"name": "network", **described}, network)


def _built(solver: Solver) -> Choice:
    loop = {"iterations": solver.iterations, "tolerance": solver.tolerance}
    if method := method_of(solver):  # which does not tell solvers apart by their loops
        method = _with_defaults(method, solver)
        return Choice(solver, method | {key: loop[key] for key in loop.keys() & method.keys()})
    return Choice(solver, {"name": type(solver).__name__, **loop, "sha256": _digest(solver)})


def _with_defaults(method: dict[str, Any], solver: Solver) -> dict[str, Any]:
    """Write an option as its default where that means the same, as None does for half a patch."""
    for option, default in plain(defaults(method["name"])).items():
        with suppress(InputError):
            if describe(create(**method | {option: default})) == describe(solver):
                method = method | {option: default}
    return method


def _digest(module: torch.nn.Module, *more: Any) -> str:
    return sha256(repr([describe(module), plain(module.state_dict()), more]).encode()).hexdigest()
