"""The table of models: what each is fitted against, its options, and its fitter."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from torch import Tensor

from torchrecon.errors import check_choice
from torchrecon.kinetics.convolution import Convolution
from torchrecon.kinetics.depict import Depict
from torchrecon.kinetics.dictionary import Dictionary
from torchrecon.kinetics.frames import Frames
from torchrecon.kinetics.graphical import Logan, Patlak
from torchrecon.kinetics.multilinear import Mrtm, Multilinear
from torchrecon.kinetics.nonlinear import RATES, CompartmentFitter
from torchrecon.kinetics.result import Fit
from torchrecon.kinetics.srtm import Srtm
from torchrecon.kinetics.uptake import Uptake


class Fitter(Protocol):
    """Fits finite curves, `(count, frames)`, with weights of that shape or `(1, frames)`."""

    unknowns: int

    def __call__(self, curves: Tensor, weights: Tensor, errors: bool = True) -> Fit: ...


@dataclass(frozen=True)
class Model:
    """One kinetic model.

    Attributes:
        needs: `blood`, `reference` or `dose`.
        build: Makes the fitter from the frames, what the model needs, and the options.
        t_star: Its default: a time, `auto`, or None for the later half of the scan.
        slope: The parameter that must have settled by an automatic t*.
        differentiable: Whether the fit passes gradients on.
    """

    needs: str
    options: tuple[str, ...]
    build: Callable[..., Fitter]
    t_star: float | str | None = None
    slope: str | None = None
    differentiable: bool = True


def _compartments(model: str, frames: Frames, blood: Any, **options: Any) -> Fitter:
    return CompartmentFitter(model, Convolution(blood, frames), **options)


def _depict(frames: Frames, blood: Any, vB: float | None = None, **options: Any) -> Fitter:
    penalty = {name: options.pop(name) for name in options.keys() & {"sparsity"}}
    return Depict(Dictionary(blood, frames, **options), vB, **penalty)


def _on_blood(kind: Callable[..., Fitter]) -> Callable[..., Fitter]:
    return lambda frames, blood, **options: kind(frames, Convolution(blood, frames), **options)


def _srtm(frames: Frames, reference: Any, **options: Any) -> Fitter:
    return Srtm(reference, **options)


_LATE, _RANGE, _WINDOW = ("t_star",), ("slowest", "fastest"), ("t_star", "t_end")
_TABLE: Mapping[str, Model] = {
    **{
        name: Model(
            "blood", ("starts", "bounds"), partial(_compartments, name), differentiable=False
        )
        for name in RATES
    },
    "patlak": Model("blood", _LATE, _on_blood(Patlak), slope="Ki", differentiable=False),
    "logan": Model("blood", _LATE, _on_blood(Logan), slope="VT", differentiable=False),
    "depict": Model("blood", ("sparsity", "size", *_RANGE), _depict, differentiable=False),
    "ma1": Model("blood", _LATE, _on_blood(Multilinear), "auto", "VT"),
    "srtm": Model("reference", _RANGE, _srtm),
    "srtm2": Model("reference", ("k2prime", *_RANGE), _srtm),
    "mrtm": Model("reference", _LATE, Mrtm, 0.0, "BPnd"),
    "mrtm2": Model("reference", ("k2prime", *_LATE), Multilinear, 0.0, "BPnd"),
    "ref_logan": Model("reference", ("k2prime", *_LATE), Logan, "auto", "BPnd"),
    "ref_patlak": Model("reference", _LATE, Patlak, "auto", "Ki_ref"),
    "suvr": Model("reference", _WINDOW, Uptake),
    "suv": Model("dose", _WINDOW, Uptake),
}
MODELS = tuple(name for name, model in _TABLE.items() if model.needs == "blood")
REFERENCE_MODELS = tuple(name for name, model in _TABLE.items() if model.needs == "reference")


def model_named(name: str) -> Model:
    return _TABLE[check_choice("model", name, _TABLE)]


def options_of(name: str) -> tuple[str, ...]:
    """Return the names of the options that `fit` takes for this model."""
    model = model_named(name)
    return (*model.options, "vB") if model.needs == "blood" else model.options
