"""From a solver object back to the name and options that `solvers.create` makes it from."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchrecon import solvers
from torchrecon.errors import InputError
from torchrecon.operators import LinearOperator
from torchrecon.operators.tunable import Tunable
from torchrecon.solvers.methods import defaults, defaults_of

# A network has its own depth, and never stops early.
_UNUSED = ("training", "iterations", "tolerance", "recipe")


def method_of(solver: solvers.Solver) -> dict[str, Any] | None:
    """Return every argument of `solvers.create` that makes this solver; None if it has no name."""
    settings = describe(solver)
    guesses = [_guess(name, solver) for name in solvers.METHODS]
    for method in filter(None, [solver.recipe, *guesses]):
        try:
            if describe(solvers.create(**method)) == settings:
                return plain({**defaults(method["name"]), **method})
        except InputError:
            continue
    return None


def describe(solver: nn.Module) -> dict[str, Any]:
    """Return the kind and the public settings of a solver and its parts, to compare it by."""
    settings: dict[str, Any] = {}
    for path, module in solver.named_modules():
        settings[path or "solver"] = type(module).__name__
        for name, value in _settings_of(module).items():
            settings[f"{path}.{name}".lstrip(".")] = plain(value)
    return settings


def is_layer(module: nn.Module) -> bool:
    """Tell whether a module is any of torch's or the user's, and no solver, penalty or operator."""
    return not isinstance(module, Tunable | LinearOperator)


def usual_settings(solver: nn.Module) -> dict[str, Any]:
    """Return `describe(solver)` with every argument at its default, or as it was first released.

    It stands in for the settings that a description lacks, because they were added after it.
    """
    settings = describe(solver)
    for path, module in solver.named_modules():
        usual = defaults_of(type(module)) | dict(getattr(module, "first_released", {}))
        for name, default in usual.items():
            if (key := f"{path}.{name}".lstrip(".")) in settings:
                settings[key] = plain(default)
    return settings


def plain(value: Any) -> Any:
    """Return a value as numbers, text, lists and dictionaries, which load without any class."""
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if value is None or type(value) in (bool, int, float, str):
        return value
    return str(value) if hasattr(value, "__fspath__") else type(value).__name__


def _settings_of(module: nn.Module) -> dict[str, Any]:
    """A layer's attributes may change as it runs, but for those that it declares as constants."""
    constants = getattr(module, "__constants__", ()) if is_layer(module) else vars(module)
    named = {name: value for name, value in vars(module).items() if name in constants}
    return {k: v for k, v in named.items() if not k.startswith("_") and k not in _UNUSED}


def _guess(name: str, solver: nn.Module) -> dict[str, Any]:
    """Read each option of a method from the outermost attribute of its name."""
    found: dict[str, Any] = {}
    for module in solver.modules():
        found = found if is_layer(module) else vars(module) | found
    return {"name": name} | {key: found[key] for key in defaults(name) if key in found}
