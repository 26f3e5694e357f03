"""One entry to every kinetic fit, for region curves and whole images alike."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError, check_choice, check_positive, check_share
from torchrecon.kernels.modes import untraced
from torchrecon.kinetics.choices import fitted_washout, settled_start
from torchrecon.kinetics.frames import Frames
from torchrecon.kinetics.input_function import InputFunction
from torchrecon.kinetics.interpolation import bridge_gaps
from torchrecon.kinetics.linear import default_t_star
from torchrecon.kinetics.models import Fitter, Model, model_named, options_of
from torchrecon.kinetics.reference import Reference, Washout
from torchrecon.kinetics.result import Fit, Flag, map_fits
from torchrecon.physics.conversion import as_vector

_BLOCK = 8192  # curves fitted together: enough to hide Python, few enough to bound the memory
_SAMPLE = 2**15  # curves that t* and k2' are chosen from


@untraced
def fit(
    model: str,
    curves: Any,
    blood: Any,
    frames: Frames,
    *,
    weights: Any = None,
    vB: float | None = None,
    errors: bool = True,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> Fit:
    """Fit a kinetic model to every curve. The work is done on the CPU in float64.

    The parameters of `ma1`, `suv` and the reference models have gradients, by the curves and by
    what they are fitted against.

    Args:
        model: One of `MODELS` or `REFERENCE_MODELS`, or `suv`.
        curves: `(frames, ...)`, corrected for decay and in the unit of `blood`. NaN is missing.
        blood: An `InputFunction`. A reference model takes its region's curve here, `(frames,)`,
            and `suv` the dose over the body's weight, in the curves' unit times mL/g.
        weights: Of each frame's squared residual; by default its duration.
        vB: A fixed blood volume. By default it is fitted, or 0 for `patlak`, `logan` and `ma1`.
        errors: Whether to find the standard errors too.
        progress: Called with the number of curves done, and of all that have signal.
        options: The model's own, as in conf/model: `starts` and `bounds` (such as
            `{"k4": (0.001, 0.5)}`); `t_star` in s or `"auto"`, and `t_end`; `k2prime` in 1/min;
            `sparsity` and the arguments of `Dictionary`.
    """
    kind = model_named(model)
    if vB is not None:
        options["vB"] = check_share("vB", vB, or_zero=True)
    for name in options:
        check_choice(f"option of {model}", name, options_of(model))
    given = curves if isinstance(curves, Tensor) else torch.from_numpy(np.array(curves, float))
    if given.ndim == 0 or len(given) != len(frames):
        raise InputError(f"curves must be ({len(frames)} frames, ...), not {tuple(given.shape)}.")
    weights = _checked_weights(frames.duration if weights is None else weights, frames)
    with torch.set_grad_enabled(kind.differentiable and torch.is_grad_enabled()):
        table = _Curves(given.reshape(len(frames), -1).cpu(), frames, weights)
        fitter, used = _fitter(kind, _source(kind, blood, frames, weights), table, options)
        if (weights > 0).sum() < fitter.unknowns:
            raise InputError(
                f"{model} has {fitter.unknowns} unknowns, but there are only "
                f"{int((weights > 0).sum())} frames to fit. It needs a dynamic scan."
            )
        whole = _fit_blocks(fitter, table, errors, progress)
        shaped = map_fits(lambda x: x.view((*x.shape[:-1], *given.shape[1:])), whole)
        return replace(map_fits(lambda x: x.to(given.device), shaped), used=used)


class _Curves:
    """Curves `(frames, count)` of any dtype, which may lack values or signal."""

    def __init__(self, values: Tensor, frames: Frames, weights: Tensor) -> None:
        self.values, self.frames, self.weights = values, frames, weights
        weighted = values.detach() if weights.all() else values.detach()[weights > 0]
        self._complete = values.sum(0).isfinite()
        self._counts = torch.full_like(self._complete, len(weighted), dtype=torch.int32)
        self._has_signal = weighted.amax(0) > 0
        holed = weighted[:, ~self._complete]
        self._counts[~self._complete] = holed.isfinite().sum(0).int()
        self._has_signal[~self._complete] = (holed.isfinite() & (holed > 0)).any(0)

    def usable(self, unknowns: int) -> Tensor:
        """Return the places of the curves that have signal, and so many values."""
        return (self._has_signal & (self._counts >= unknowns)).nonzero()[:, 0]

    def taken(self, places: Tensor | slice) -> tuple[Tensor, Tensor]:
        """Return curves with their gaps bridged, `(count, frames)`, and their weights."""
        values = self.values[:, places].double().T
        if self._complete[places].all():
            return values, self.weights[None]
        return bridge_gaps(values, self.frames), self.weights * values.isfinite()

    def sample(self) -> Tensor:
        places = self.usable(3)
        return self.taken(places[:: len(places) // _SAMPLE + 1])[0]


def _source(kind: Model, given: Any, frames: Frames, weights: Tensor) -> Any:
    if kind.needs == "reference":
        return Reference(given, frames, weights)
    if kind.needs == "dose":
        return check_positive("The dose over the weight", given)
    if not isinstance(given, InputFunction):
        raise InputError(
            "This model needs the blood, as an InputFunction. For the curve of a reference "
            "region, choose one of REFERENCE_MODELS."
        )
    return given


def _fitter(
    kind: Model, source: Any, table: _Curves, options: dict[str, Any]
) -> tuple[Fitter, dict[str, float]]:
    """Return the fitter, and the t* and k2' that it was given or that were chosen for it."""
    frames, used = table.frames, {}
    if "k2prime" in kind.options:
        options["washout"] = _washout(options.pop("k2prime", None), source, table)
        used["k2prime"] = float(options["washout"].rate.detach())
    if "t_star" in kind.options:
        t_star = options.pop("t_star", None)
        t_star = kind.t_star if t_star is None else t_star
        if t_star == "auto" and kind.slope and len(sample := table.sample()):
            with torch.no_grad():
                t_star = settled_start(
                    lambda start: kind.build(frames, source, t_star=start, **options),
                    kind.slope,
                    sample,
                    frames,
                    table.weights,
                )
        if t_star in (None, "auto"):
            t_star = _later_half(frames, options.get("t_end"))
        used["t_star"] = options["t_star"] = check_positive("t_star", t_star, or_zero=True)
    if "t_end" in kind.options:
        used["t_end"] = options.get("t_end") or float(frames.end[-1])
    return kind.build(frames, source, **options), used


def _later_half(frames: Frames, t_end: float | None) -> float:
    kept = frames.start < (torch.inf if t_end is None else check_positive("t_end", t_end))
    return default_t_star(Frames(frames.start[kept], frames.duration[kept])) if kept.any() else 0.0


def _washout(given: Any, reference: Reference, table: _Curves) -> Washout:
    if isinstance(given, Tensor) and given.numel() == 1:
        check_positive("k2prime", given.item())
        return Washout(given.cpu().double().squeeze())
    if given not in (None, "auto"):
        return Washout(torch.tensor(check_positive("k2prime", given), dtype=torch.float64))
    if not len(sample := table.sample()):
        raise InputError("k2' cannot be fitted: no curve has signal in three frames or more.")
    return fitted_washout(reference, sample, table.weights)


def _fit_blocks(
    fitter: Fitter, table: _Curves, errors: bool, progress: Callable[[int, int], None] | None
) -> Fit:
    """Return the fits of all curves along one last axis. Those that are not usable have no data."""
    usable, values = table.usable(fitter.unknowns), table.values
    dtype = values.dtype if values.is_floating_point() else torch.float32

    def blank(like: Tensor) -> Tensor:
        shape = *like.shape[:-1], values.shape[1]
        if like.dtype == torch.uint8:
            return like.new_full(shape, Flag.NO_DATA)
        return like.new_full(shape, torch.nan, dtype=dtype)

    if not len(usable):  # a dummy curve gives the layout
        return map_fits(blank, fitter(table.weights[None], table.weights[None], errors))
    whole, done = None, 0
    for block in usable.split(_BLOCK):
        first, last = int(block[0]), int(block[-1]) + 1
        places = slice(first, last) if last - first == len(block) else block
        part = fitter(*table.taken(places), errors)
        whole = whole or map_fits(blank, part)
        map_fits(partial(_store, places), whole, part)
        done += len(block)
        if progress:
            progress(done, len(usable))
    assert whole is not None
    return whole


def _store(places: Tensor | slice, whole: Tensor, part: Tensor) -> None:
    whole[..., places] = part if isinstance(places, slice) else part.to(whole)


def _checked_weights(weights: Any, frames: Frames) -> Tensor:
    vector = as_vector("weights", weights, len(frames), "frame")
    if (vector < 0).any() or not vector.any():
        raise InputError("weights must be zero or positive, and not all zero.")
    return vector / vector.mean()
