"""Choose a penalty weight from the scan itself, by how well it predicts held-out counts."""

from torchrecon.errors import InputError
from torchrecon.physics.study import Study
from torchrecon.physics.thinning import held_out_deviance, split_counts
from torchrecon.solvers.base import Solver
from torchrecon.solvers.penalised.bracketing import Bracket
from torchrecon.solvers.result import WeightSearch

_FRACTION = 0.8
_FACTOR = 2.0
_MOST_TRIALS = 7


def search_weight(
    solver: Solver, start: float, study: Study, seed: int = 0
) -> tuple[WeightSearch, tuple[str, ...]]:
    """Return the search, and a notice if it ended at the edge of its range.

    The solver's `weight` is doubled or halved from `start` until the held-out score rises on both
    sides, and a parabola through the best three gives the answer.

    Every trial goes on from one first run, for half as many iterations again: at unequal ages,
    more iterations would pass for a better weight. The full data get the same penalty in units of
    activity, since a prior does not depend on the count level.
    """
    if not study.data.can_split:
        raise InputError(
            "weight=auto splits the counts, but these data are corrected, fractional or negative. "
            "Give the raw prompts as counts, with factors and background, or give weight a number."
        )
    fitted, held_out = split_counts(study, _FRACTION, seed)
    warm = solver(fitted).state
    assert warm is not None
    iterations = warm.iteration + max(warm.iteration // 2, 1)

    def score(power: int) -> float:
        trial = solver.replace(weight=start * _FACTOR**power, iterations=iterations, tolerance=0.0)
        return float(held_out_deviance(trial(fitted, state=warm).image, held_out))

    bracket = Bracket(score, _MOST_TRIALS)
    powers, scores = zip(*sorted(bracket.scores.items()), strict=True)
    centre = start * float(fitted.model.penalty_scale().sum() / study.model.penalty_scale().sum())
    weights = tuple(centre * _FACTOR**power for power in powers)
    search = WeightSearch(centre * _FACTOR**bracket.vertex, weights, scores, _FRACTION)
    at_edge = f"The best weight may lie beyond those searched, {weights[0]:g} to {weights[-1]:g}."
    return search, () if bracket.closed else (at_edge,)
