"""Bounded Levenberg-Marquardt for the two-tissue model, compiled.

The parameters are always K1, k2, k3, k4 and vB: a smaller model pins some by equal bounds.
`compartments.two_tissue` defines the curve. Here the convolution is looked up in a spline, so an
iteration costs the same however many blood samples there are.
"""

import math
from typing import NamedTuple

import numpy as np

from torchrecon.kernels.compiler import kernel
from torchrecon.kinetics.compartments import RATE_GAP

_SIZE = 5
_ITERATIONS = 400
_TOLERANCE = 1e-8  # of the cost's relative change


class Problem(NamedTuple):
    """What all curves share.

    Attributes:
        cubics: `(knots, 4, frames)`: the convolution's spline in `log(1 + rate * span) / step`.
        span: The scan's length in min.
    """

    cubics: np.ndarray
    step: float
    span: float
    whole_blood: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@kernel
def fit_curves(
    first: int,
    last: int,
    problem: Problem,
    curves: np.ndarray,
    weights: np.ndarray,
    points: np.ndarray,
    costs: np.ndarray,
    converged: np.ndarray,
) -> None:
    """Move each of `points`, `(curves, starts, 5)`, to a minimum, and note how it ended."""
    for curve in range(first, last):
        for start in range(points.shape[1]):
            ending = _minimise(problem, curves[curve], weights[curve], points[curve, start])
            costs[curve, start], converged[curve, start] = ending


@kernel
def _minimise(
    problem: Problem, curve: np.ndarray, weights: np.ndarray, x: np.ndarray
) -> tuple[float, bool]:
    gram, trial_gram, system = np.empty((6, 6)), np.empty((6, 6)), np.empty((6, 6))
    trial, modes = np.empty(_SIZE), np.empty((4, len(curve)))
    cost, damping = _linearise(problem, curve, weights, x, modes, gram), 1e-3
    for _ in range(_ITERATIONS):
        _damped_step(problem, gram, damping, x, system, trial)
        promised = longest = 0.0
        for i in range(_SIZE):
            longest = max(longest, abs(trial[i] - x[i]))
            promised -= 2 * (trial[i] - x[i]) * gram[i, _SIZE]
            for j in range(_SIZE):
                promised -= (trial[i] - x[i]) * gram[i, j] * (trial[j] - x[j])
        gained = cost - _linearise(problem, curve, weights, trial, modes, trial_gram)
        if gained > 0:
            for i in range(_SIZE):
                x[i] = trial[i]
            gram, trial_gram, cost = trial_gram, gram, trial_gram[_SIZE, _SIZE]
            trust = 2 * min(abs(gained / promised), 1.0) - 1
            damping = max(damping * max(1 - trust * trust * trust, 0.1), 1e-12)
        else:
            damping *= 5
        if max(abs(gained), abs(promised)) <= _TOLERANCE * cost or longest < 1e-11:
            return cost, True
    return cost, False


@kernel
def _damped_step(
    problem: Problem,
    gram: np.ndarray,
    damping: float,
    x: np.ndarray,
    system: np.ndarray,
    trial: np.ndarray,
) -> None:
    """Solve `(H + damping diag H) step = gradient` for the parameters that no bound holds."""
    floor = 1e-9 * max(gram[0, 0], gram[4, 4]) + 1e-300
    for i in range(_SIZE):
        slope = gram[i, _SIZE]
        held = (x[i] <= problem.lower[i] and slope >= 0) or (
            x[i] >= problem.upper[i] and slope <= 0
        )
        for j in range(_SIZE + 1):
            system[i, j] = 0.0 if held else gram[i, j]
        system[i, i] += 1.0 if held else damping * (gram[i, i] + floor)
    for pivot in range(_SIZE):
        inverse = 1 / system[pivot, pivot]
        for i in range(_SIZE):
            factor = 0.0 if i == pivot else system[i, pivot] * inverse
            for j in range(pivot, _SIZE + 1):
                system[i, j] -= factor * system[pivot, j]
    for i in range(_SIZE):
        free = x[i] - system[i, _SIZE] / system[i, i]
        trial[i] = min(max(free, problem.lower[i]), problem.upper[i])


@kernel
def _linearise(
    problem: Problem,
    curve: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    modes: np.ndarray,
    gram: np.ndarray,
) -> float:
    """Fill `gram` with the weighted products of `[Jacobian, residual]`, and return the cost."""
    K1, k2, k3, k4, vB = x[0], x[1], x[2], x[3], x[4]
    centre, skew = (k2 + k3 + k4) / 2, (k3 + k4 - k2) / 2
    gap = math.sqrt(skew * skew + k2 * k3 + (RATE_GAP / problem.span) ** 2)
    tilt = skew / gap
    _look_up(problem, centre - gap, modes[0], modes[1])
    _look_up(problem, centre + gap, modes[2], modes[3])
    slow, fast, scale = (1 + tilt) / 2, (1 - tilt) / 2, (1 - vB) * K1 / 2
    for i in range(_SIZE + 1):
        for j in range(_SIZE + 1):
            gram[i, j] = 0.0
    for frame in range(len(curve)):
        response = slow * modes[0, frame] + fast * modes[2, frame]
        by_skew = (modes[0, frame] - modes[2, frame]) / (2 * gap)
        by_centre = slow * modes[1, frame] + fast * modes[3, frame]
        by_gap = (fast * modes[3, frame] - slow * modes[1, frame] - tilt * by_skew) / gap
        by_volume = problem.whole_blood[frame] - K1 * response
        row = (
            (1 - vB) * response,
            scale * (by_centre - by_skew + by_gap * (k3 - skew)),
            scale * (by_centre + by_skew + by_gap * (k2 + skew)),
            scale * (by_centre + by_skew + by_gap * skew),
            by_volume,
            K1 * response + vB * by_volume - curve[frame],
        )
        for i in range(_SIZE + 1):
            for j in range(_SIZE + 1):
                gram[i, j] += weights[frame] * row[i] * row[j]
    return gram[_SIZE, _SIZE]


@kernel
def _look_up(problem: Problem, rate: float, value: np.ndarray, slope: np.ndarray) -> None:
    """Fill in the convolution at `rate` for each frame, and its derivative by the rate."""
    place = math.log1p(rate * problem.span) / problem.step
    knot = max(min(int(place), len(problem.cubics) - 1), 0)
    cubic, t = problem.cubics[knot], place - knot
    stretch = 1 / (problem.step * (rate + 1 / problem.span))
    for frame in range(len(value)):
        a, b, c = cubic[0, frame], cubic[1, frame], cubic[2, frame]
        value[frame] = ((a * t + b) * t + c) * t + cubic[3, frame]
        slope[frame] = ((3 * a * t + 2 * b) * t + c) * stretch
