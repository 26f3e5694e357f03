"""Differentiable dynamic PET and SPECT reconstruction.

Names load on first use, so that the command line starts without importing torch.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_PACKAGES = (
    "io",
    "kinetics",
    "learning",
    "metrics",
    "operators",
    "physics",
    "regularizers",
    "report",
    "segmentation",
    "simulation",
    "solvers",
)
_HOMES = {
    "InputError": "errors",
    "Result": "solvers",
    "Study": "physics",
    "load": "io",
    "save": "io",
    "simulate": "simulation",
    "unroll": "learning",
}

__all__ = [*_PACKAGES, *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
