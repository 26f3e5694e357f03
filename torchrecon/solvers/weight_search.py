"""Choose a penalty weight from the scan itself, by how well it predicts held-out counts."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch

from torchrecon.errors import InputError
from torchrecon.physics.likelihood import poisson_deviance
from torchrecon.physics.study import Study
from torchrecon.physics.thinning import holds_counts, split_counts
from torchrecon.solvers.result import WeightSearch
from torchrecon.solvers.state import State

if TYPE_CHECKING:
    from torchrecon.solvers.penalised import PenalisedSolver

_FRACTION = 0.8
_FACTOR = 2.0
_MOST_TRIALS = 7


def search_weight(
    solver: PenalisedSolver, study: Study, seed: int = 0
) -> tuple[WeightSearch, tuple[str, ...]]:
    """Return the search, and a notice if it ended at the edge of its range.

    The weight is doubled or halved until the held-out score rises on both sides, and a parabola
    through the best three gives the answer. Each trial goes on from its neighbour's state, for
    half as many iterations as the first took. The penalty's scale follows the count level, so
    the same weight serves the full data.
    """
    if not holds_counts(study):
        raise InputError(
            "weight=auto splits the counts, but these data are fractional or negative. Give the "
            "raw prompts as counts, with factors and background, or give weight a number."
        )
    fitted, held_out = split_counts(study, _FRACTION, seed)
    start = float(solver.weight)
    first = solver(fitted).state
    assert first is not None
    extra = max(first.iteration // 2, 1)
    scores = {0: _score(first, held_out)}
    ends = {-1: first, 1: first}
    while len(scores) < _MOST_TRIALS and (power := _next_power(scores)) is not None:
        side = 1 if power > 0 else -1
        iterations = ends[side].iteration + extra
        trial = solver.replace(weight=start * _FACTOR**power, iterations=iterations, tolerance=0.0)
        ends[side] = trial(fitted, state=ends[side]).state
        scores[power] = _score(ends[side], held_out)

    powers = sorted(scores)
    weights = tuple(start * _FACTOR**power for power in powers)
    weight = start * _FACTOR ** _lowest_point(scores)
    search = WeightSearch(weight, weights, tuple(scores[power] for power in powers), _FRACTION)
    at_edge = f"The best weight may lie beyond those searched, {weights[0]:g} to {weights[-1]:g}."
    return search, () if _next_power(scores) is None else (at_edge,)


def _score(state: State, held_out: Study) -> float:
    with torch.no_grad():
        model = held_out.model
        mean = model.mean(state.image)
        # Without background, one stray count in a bin predicted empty would decide the search.
        floor = 1e-3 * mean.mean() * (model.gain > 0)
        return float(poisson_deviance((mean + floor).double(), model.counts.double()).sum())


def _next_power(scores: dict[int, float]) -> int | None:
    """Return the untried neighbour of the best trial, or None once it has both."""
    best = min(scores, key=scores.__getitem__)
    return next((power for power in (best + 1, best - 1) if power not in scores), None)


def _lowest_point(scores: dict[int, float]) -> float:
    best = min(scores, key=scores.__getitem__)
    below, above = scores.get(best - 1, math.nan), scores.get(best + 1, math.nan)
    bend = below - 2 * scores[best] + above
    return best + (below - above) / (2 * bend) if bend > 0 else best
