"""One entry to every kinetic fit, for region curves and whole images alike."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError, check_choice, check_positive, check_share
from torchrecon.kernels.modes import untraced
from torchrecon.kinetics.convolution import Convolution
from torchrecon.kinetics.depict import Depict
from torchrecon.kinetics.dictionary import Dictionary
from torchrecon.kinetics.frames import Frames
from torchrecon.kinetics.graphical import Logan, Patlak
from torchrecon.kinetics.input_function import InputFunction
from torchrecon.kinetics.interpolation import bridge_gaps
from torchrecon.kinetics.nonlinear import RATES, CompartmentFitter
from torchrecon.kinetics.result import Fit, Flag
from torchrecon.physics.conversion import as_vector

_OPTIONS = {
    **dict.fromkeys(RATES, ("starts", "bounds")),
    **dict.fromkeys(("patlak", "logan"), ("t_star",)),
    "depict": ("sparsity", "size", "slowest", "fastest"),
}
MODELS = tuple(_OPTIONS)

_BLOCK = 2048  # curves fitted together: enough to hide Python, few enough to bound the memory


class _Fitter(Protocol):
    unknowns: int

    def __call__(self, curves: Tensor, weights: Tensor) -> Fit: ...


@untraced
@torch.no_grad()
def fit(
    model: str,
    curves: Any,
    blood: InputFunction,
    frames: Frames,
    *,
    weights: Any = None,
    vB: float | None = None,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> Fit:
    """Fit a kinetic model to every curve. The work is done on the CPU in float64.

    Args:
        model: `1tcm`, `2tcm`, `2tcm_irreversible`, `patlak`, `logan` or `depict`.
        curves: `(frames, ...)`, corrected for decay and in the unit of `blood`. NaN is missing.
        weights: Of each frame's squared residual; by default its duration.
        vB: A fixed blood volume. By default it is fitted, or 0 for `patlak` and `logan`.
        progress: Called with the number of curves done, and of all that have signal.
        options: `starts` and `bounds` (such as `{"k4": (0.001, 0.5)}`) for the compartment
            models; `t_star` in s for `patlak` and `logan`; `sparsity` and the arguments of
            `Dictionary` for `depict`.
    """
    fitter = _fitter(model, blood, frames, vB, options)
    given = curves if isinstance(curves, Tensor) else torch.from_numpy(np.array(curves, float))
    if given.ndim == 0 or len(given) != len(frames):
        raise InputError(f"curves must be ({len(frames)} frames, ...), not {tuple(given.shape)}.")
    weights = _checked_weights(frames.duration if weights is None else weights, frames)
    if (weights > 0).sum() < fitter.unknowns:
        raise InputError(
            f"{model} has {fitter.unknowns} unknowns, but there are only "
            f"{int((weights > 0).sum())} frames to fit. It needs a dynamic scan."
        )
    table = given.reshape(len(frames), -1).T.cpu()
    counted = table.isfinite() & (weights > 0)
    usable = (counted.sum(1) >= fitter.unknowns) & (counted & (table > 0)).any(1)
    whole, done = None, 0
    # A dummy curve gives the layout of the result where no curve is usable.
    for block in usable.nonzero()[:, 0].split(_BLOCK):
        values = table[block].double() if len(block) else weights[None]
        part = fitter(bridge_gaps(values, frames), weights * values.isfinite())
        whole = whole or _blank(part, given)
        for source, target in zip(_tensors(part), _tensors(whole), strict=True):
            flat = target.view(*source.shape[:-1], -1)
            flat[..., block] = source[..., : len(block)].to(target)
        done += len(block)
        if progress:
            progress(done, int(usable.sum()))
    assert whole is not None
    return whole


def fit_delay(
    curve: Any,
    blood: InputFunction,
    frames: Frames,
    *,
    model: str = "2tcm",
    within: float = 60.0,
) -> float:
    """Return the further delay of `blood`, at most `within` s either way, that fits `curve` best.

    Use one curve with little noise, such as that of the whole brain, then `blood.delayed(...)`.
    All frames weigh the same here: the usual weights neglect the short ones that show the delay.
    """
    weights = torch.ones(len(frames))

    def best_of(delays: Tensor) -> float:
        fits = [
            fit(model, curve, blood.delayed(d), frames, weights=weights) for d in delays.tolist()
        ]
        misfits = torch.stack([each.residual.mean() for each in fits])
        if misfits.isnan().all():
            raise InputError("The delay cannot be fitted: the curve has no signal.")
        return float(delays[misfits.nan_to_num(torch.inf).argmin()])

    # The misfit can have several dips, so a grid narrows in on the deepest.
    delay, reach = 0.0, check_positive("within", within)
    for points in (13, 9, 9):
        delay = best_of(torch.linspace(delay - reach, delay + reach, points).clamp(-within, within))
        reach *= 1.5 / (points - 1)
    return delay


def options_of(model: str) -> tuple[str, ...]:
    """Return the names of the options that `fit` takes for this model alone."""
    return _OPTIONS[check_choice("model", model, MODELS)]


def _fitter(
    model: str, blood: InputFunction, frames: Frames, vB: float | None, options: dict[str, Any]
) -> _Fitter:
    known = options_of(model)
    for name in options:
        check_choice(f"option of {model}", name, known)
    if vB is not None:
        check_share("vB", vB, or_zero=True)
    if model == "depict":
        penalty = {name: options.pop(name) for name in options.keys() & {"sparsity"}}
        return Depict(Dictionary(blood, frames, **options), vB, **penalty)
    convolve = Convolution(blood, frames)
    if model in RATES:
        return CompartmentFitter(model, convolve, vB, **options)
    return (Patlak if model == "patlak" else Logan)(frames, convolve, vB, **options)


def _checked_weights(weights: Any, frames: Frames) -> Tensor:
    vector = as_vector("weights", weights, len(frames), "frame")
    if (vector < 0).any() or not vector.any():
        raise InputError("weights must be zero or positive, and not all zero.")
    return vector / vector.mean()


def _tensors(result: Fit) -> list[Tensor]:
    maps = *result.parameters.values(), *result.plot.values()
    return [*maps, result.fitted, result.residual, result.flags]


def _blank(part: Fit, curves: Tensor) -> Fit:
    """Return a fit like `part` for all of `curves`, in which none has data."""
    dtype = curves.dtype if curves.is_floating_point() else torch.float32

    def unknown(like: Tensor) -> Tensor:
        return curves.new_full((*like.shape[:-1], *curves.shape[1:]), torch.nan, dtype=dtype)

    return Fit(
        {name: unknown(values) for name, values in part.parameters.items()},
        unknown(part.fitted),
        unknown(part.residual),
        curves.new_full(curves.shape[1:], Flag.NO_DATA, dtype=torch.uint8),
        {name: unknown(values) for name, values in part.plot.items()},
    )
