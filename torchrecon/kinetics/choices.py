"""t* and k2', chosen from the data. One value holds for all curves, so that they compare."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.kinetics.frames import Frames
from torchrecon.kinetics.linear import default_t_star
from torchrecon.kinetics.models import Fitter
from torchrecon.kinetics.reference import Reference, Washout
from torchrecon.kinetics.result import Flag
from torchrecon.kinetics.srtm import Srtm

_GROUPS, _MOST_STARTS, _MOST_FITS = 8, 24, 4096
_EARLIEST, _LATEST = 1 / 4, 1 / 2  # of the scan. A later start would leave too short a lever.
_SPARE_FRAMES = 3
_DRIFT, _ERRORS = 0.005, 2.5  # a settled slope moves by less than this share plus so many errors
_BINDS = 0.05  # more than the reference, late in the scan


def settled_start(
    fitter_from: Callable[[float], Fitter],
    slope: str,
    curves: Tensor,
    frames: Frames,
    weights: Tensor,
) -> float:
    """Return the earliest t* from which no later one changes the `slope` by more than its noise.

    The curves, `(count, frames)`, are pooled into a few of rising late uptake, since noise would
    hide a drift. Three quarters of those must have settled.
    """
    end, needed = float(frames.end[-1]), fitter_from(0.0).unknowns + _SPARE_FRAMES
    starts = frames.start[weights > 0]
    starts = starts[: max(len(starts) - needed + 1, 0)]
    starts = _thinned(starts[starts >= _EARLIEST * end], _MOST_STARTS)
    if not len(starts):
        return default_t_star(frames)
    order = _late_area(curves, frames).argsort()
    pooled = torch.stack([curves[i].mean(0) for i in order.tensor_split(min(_GROUPS, len(order)))])
    fits = [fitter_from(start)(pooled, weights[None]) for start in starts.tolist()]
    values, errors = (torch.stack([fit[name] for fit in fits]) for name in (slope, f"{slope}_se"))
    # A slope near 0, as that of the reference itself, is judged on the scale of the others.
    size = values.abs().nan_to_num(0, 0, 0).median(0).values
    allowed = _DRIFT * size.clamp_min(size.max() / 5) + _ERRORS * errors.nan_to_num(torch.inf)
    drifts = ((values[:, None] - values).abs() > allowed).permute(2, 0, 1).triu(1).any(2)
    first = (~drifts).int().argmax(1).double().quantile(0.75, interpolation="higher")
    return float(starts[min(int(first), max(int((starts <= _LATEST * end).sum()) - 1, 0))])


def fitted_washout(reference: Reference, curves: Tensor, weights: Tensor) -> Washout:
    """Return the median k2' that SRTM finds in the curves, `(count, frames)`, that bind most.

    A curve shows k2' only as far as it differs from the reference.
    """
    frames, srtm = reference.frames, Srtm(reference)
    excess = (_late_area(curves, frames) / _late_area(reference.curve, frames) - 1).detach()
    excess = excess.nan_to_num(0, 0, 0)
    excess = excess if excess.quantile(0.99) > _BINDS else excess.abs()
    for least in (excess.quantile(0.99) / 2, -torch.inf):
        chosen = curves[_thinned((excess >= least).nonzero()[:, 0], _MOST_FITS)]
        fit = srtm(chosen, weights[None], errors=False)
        sound = (fit["k2prime"] > 0) & Flag.are_sound(fit.flags)
        if sound.any():
            # In the mean, the curves' noise averages out as in the median. The reference's stays.
            error = srtm(chosen[sound].mean(0, keepdim=True), weights[None])["k2prime_se"]
            return Washout(fit["k2prime"][sound].quantile(0.5), float(error.nan_to_num(0)))
    raise InputError(
        "k2' cannot be fitted: no curve differs from the reference region as SRTM expects. Fit a "
        "region with specific binding too, or give k2prime in 1/min."
    )


def _late_area(curves: Tensor, frames: Frames) -> Tensor:
    return curves @ (frames.duration * (frames.start >= default_t_star(frames) - 1e-6))


def _thinned(values: Tensor, most: int) -> Tensor:
    """Return at most so many of the values, evenly spread."""
    if len(values) <= most:
        return values
    return values[torch.linspace(0, len(values) - 1, most).round().long()]
