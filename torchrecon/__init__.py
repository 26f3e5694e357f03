"""Differentiable dynamic PET and SPECT reconstruction.

Names load on first use, so that the command line starts without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchrecon import (
        corrections,
        geometry,
        io,
        kinetics,
        learning,
        metrics,
        operators,
        physics,
        regularizers,
        report,
        segmentation,
        simulation,
        solvers,
    )
    from torchrecon.errors import InputError
    from torchrecon.io import convert, load, save
    from torchrecon.learning import unroll
    from torchrecon.physics import Study
    from torchrecon.simulation import simulate
    from torchrecon.solvers import Result
    from torchrecon.workflows.doctor.run import doctor
    from torchrecon.workflows.fitting.run import fit
    from torchrecon.workflows.reconstruction.run import reconstruct

__version__ = "0.1.0"

__all__ = [
    "InputError",
    "Result",
    "Study",
    "convert",
    "corrections",
    "doctor",
    "fit",
    "geometry",
    "io",
    "kinetics",
    "learning",
    "load",
    "metrics",
    "operators",
    "physics",
    "reconstruct",
    "regularizers",
    "report",
    "save",
    "segmentation",
    "simulate",
    "simulation",
    "solvers",
    "unroll",
]

_HOMES = {
    "InputError": "errors",
    "Result": "solvers",
    "Study": "physics",
    "convert": "io",
    "doctor": "workflows.doctor.run",
    "fit": "workflows.fitting.run",
    "load": "io",
    "reconstruct": "workflows.reconstruction.run",
    "save": "io",
    "simulate": "simulation",
    "unroll": "learning",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    package = import_module(f"{__name__}.{_HOMES.get(name, name)}")
    return getattr(package, name) if name in _HOMES else package


def __dir__() -> list[str]:
    return __all__
