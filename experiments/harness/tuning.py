"""Searches for a method's best options. They know the method only by its loss."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from scipy.optimize import minimize_scalar

from torchrecon.solvers.penalised.bracketing import Bracket

Options = dict[str, Any]

_WIDEST_FILTER, _FILTER_PRECISION = 30.0, 0.25  # mm
_ITERATION_GROWTH = 1.4


def search(
    loss: Callable[[Options], float], start: Options, names: Sequence[str], most_trials: int
) -> tuple[Options, list[str]]:
    """Return the best values of the named options, and the names whose best was not bracketed.

    One option after another is doubled or halved until the loss rises on both sides. A parabola
    through those three trials gives its value. A name that comes twice is searched twice.
    """
    tried: dict[tuple[Any, ...], float] = {}

    def trial(centre: Options, name: str, power: int) -> float:
        options = centre | {name: _scaled(centre[name], power)}
        values = tuple(options.values())
        if values not in tried:
            tried[values] = loss(options)
        return tried[values]

    centre = {name: start[name] for name in names}
    best, closed = {}, {}
    for name in names:
        bracket = Bracket(partial(trial, centre, name), most_trials)
        best[name], closed[name] = _scaled(centre[name], bracket.vertex, digits=3), bracket.closed
        centre = centre | {name: _scaled(centre[name], bracket.best)}
    return best, [name for name in best if not closed[name]]


def stop_and_filter(
    loss_after: Callable[[int], Callable[[float], float]], most_iterations: int
) -> tuple[Options, list[str]]:
    """Return EM's best `iterations` and `fwhm`, and `["iterations"]` if more might be better.

    `loss_after(iterations)` is the loss as a function of the filter's width. Every count gets its
    own best filter, since more iterations need more smoothing.
    """
    trials = []
    for iterations in _growing(most_iterations):
        loss = loss_after(iterations)
        found = minimize_scalar(
            loss, bounds=(0, _WIDEST_FILTER), options={"xatol": _FILTER_PRECISION}
        )
        trials.append(min((loss(0.0), iterations, 0.0), (found.fun, iterations, float(found.x))))
        if min(trials) not in trials[-3:]:
            break
    _, iterations, fwhm = min(trials)
    at_limit = ["iterations"] if iterations == most_iterations else []
    return {"iterations": iterations, "fwhm": round(fwhm, 1)}, at_limit


def _scaled(value: float, power: float, digits: int = 12) -> float:
    if isinstance(value, int):
        return max(round(value * 2.0**power), 1)
    return float(f"{value * 2.0**power:.{digits}g}")


def _growing(last: int) -> Iterable[int]:
    count = 1
    while count < last:
        yield count
        count = max(count + 1, round(count * _ITERATION_GROWTH))
    yield last
