"""Solvers as release 0.1.0 had them, for the runs and networks that it stored."""

from collections.abc import Container
from typing import Any

from torchrecon.solvers.base import Solver
from torchrecon.solvers.methods import create, defaults


def released_options(name: str) -> dict[str, Any]:
    """Return the later options of a method at the values that give that release's image."""
    values = {path.rpartition(".")[2]: value for path, value in _released(create(name)).items()}
    return {option: values[option] for option in defaults(name) if option in values}


def as_released(solver: Solver, known: Container[str]) -> Solver:
    """Return a solver with that release's value of each later setting that is not `known`.

    A setting may be known by its own name, or by its dotted path.
    """
    later = {
        path: value
        for path, value in _released(solver).items()
        if path not in known and path.rpartition(".")[2] not in known
    }
    if not later:
        return solver
    earlier = solver.replace(**later)
    if solver.recipe is not None:
        options = released_options(solver.recipe["name"]).items()
        earlier.recipe = {**solver.recipe, **{k: v for k, v in options if k not in known}}
    return earlier


def _released(solver: Solver) -> dict[str, Any]:
    return {
        f"{path}.{name}".lstrip("."): value
        for path, module in solver.named_modules()
        for name, value in getattr(module, "first_released", {}).items()
    }
