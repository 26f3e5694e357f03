"""The methods by name, as the command line and checkpoints know them."""

from importlib import import_module
from typing import Any

from torchrecon.errors import check_choice
from torchrecon.solvers.base import Solver

_HOMES = {
    "mlem": "em.MLEM",
    "osem": "em.OSEM",
    "de": "sdes.DE",
    "sdes": "sdes.SDES",
    "spline": "spline.Spline",
    "fads": "fads.FADS",
    "sifads": "sifads.SIFADS",
}
METHODS = tuple(_HOMES)


def create(name: str, **options: Any) -> Solver:
    """Return the solver of a named method."""
    module, _, factory = _HOMES[check_choice("method", name, METHODS)].partition(".")
    return getattr(import_module(f"torchrecon.solvers.{module}"), factory)(**options)
