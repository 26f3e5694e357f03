"""How close `weight=auto` comes to the weight that the truth would pick, and at what cost.

Run with `python -m experiments.auto_weight [METHOD...]`. Costs are processor time.
"""

import sys
import time
from collections.abc import Sequence
from itertools import product

import torchrecon as tr
from torchrecon.metrics import relative_l2_error
from torchrecon.solvers.penalised.bracketing import Bracket

METHODS = "dct", "tnn", "poisson_tv", "nonlocal"
PHANTOMS = "brain", "thorax"
COUNTS = 1e5, 1e6, 1e7
FACTOR = 2**0.5


def run(method: str, weight: float | str, study: tr.Study) -> tuple[float, float, tr.Result]:
    """Return the error, the time and the result of one run that is not shown the truth."""
    started = time.process_time()
    result = tr.solvers.create(method, weight=weight)(study.replace(truth=None))
    seconds = time.process_time() - started
    return float(relative_l2_error(result.image, study.truth)), seconds, result


def best_by_truth(method: str, study: tr.Study, at_one: float) -> tuple[float, float]:
    """Walk downhill from a weight of 1, and return the least error and its weight."""
    bracket = Bracket(lambda power: run(method, FACTOR**power, study)[0] if power else at_one)
    return bracket.scores[bracket.best], FACTOR**bracket.best


def main(methods: Sequence[str]) -> None:
    print("| Phantom | Counts | Method | Best weight | Auto | Error over best | Cost in runs |")
    print("|---|---|---|---|---|---|---|")
    for phantom, counts in product(PHANTOMS, COUNTS):
        study = tr.simulate(phantom, size=64, frames=12, counts=counts, subject=3, seed=1)
        for method in methods:
            tr.solvers.create(method, iterations=1)(study)  # compile before timing
            default_error, one_run, _ = run(method, 1.0, study)
            least_error, best = best_by_truth(method, study, default_error)
            error, seconds, result = run(method, "auto", study)
            cells = f"{best:.2f} | {result.weight_search.weight:.2f} | {error / least_error:.3f}"
            print(
                f"| {phantom} | {counts:.0e} | {method} | {cells} | {seconds / one_run:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:] or METHODS)
