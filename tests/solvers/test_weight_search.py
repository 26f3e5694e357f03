import pytest
import torch

import torchrecon as tr
from tests.scans import equipped
from tests.support import relative_error
from torchrecon import InputError
from torchrecon.regularizers import TotalVariation
from torchrecon.solvers import FPPG, METHODS, create
from torchrecon.solvers.methods import defaults
from torchrecon.solvers.penalised import weight_search


@pytest.fixture(scope="module")
def study():
    return tr.simulate("thorax", size=32, frames=4, counts=3e5)


@pytest.mark.parametrize("mistake", [1 / 10, 10])
@pytest.mark.slow
def test_it_recovers_from_a_bad_default_without_the_truth(study, mistake):
    def solver(weight):
        return FPPG(TotalVariation(mistake), weight, iterations=60)

    errors = [
        relative_error(solver(w / mistake)(study).image, study.truth) for w in (0.25, 0.5, 1, 2)
    ]
    result = solver("auto")(study.replace(truth=None))
    assert relative_error(result.image, study.truth) < 1.1 * min(errors)
    assert relative_error(solver(1)(study).image, study.truth) > 1.2 * min(errors)
    search = result.weight_search
    assert search.weights[0] < search.weight < search.weights[-1]
    assert torch.equal(result.image, solver(search.weight)(study).image)


@pytest.mark.parametrize(
    "name", [n for n in METHODS[: METHODS.index("de")] if "weight" in defaults(n)]
)
def test_every_penalised_method_searches_within_six_runs(study, name, monkeypatch):
    solver, steps = create(name, weight="auto", iterations=6), []
    step = type(solver).step
    monkeypatch.setattr(type(solver), "step", lambda *inputs: steps.append(1) or step(*inputs))
    assert len(solver(equipped(name, study)).weight_search.scores) >= 3
    assert len(steps) < 6 * 6


def test_more_iterations_do_not_pass_for_a_better_weight(study):
    powerless = create("nonlocal", weight="auto", low_rank=0, tv=0, iterations=4)
    assert powerless(study).weight_search.weight == pytest.approx(0.8**0.3, rel=0.02)


def test_an_unfinished_search_says_so(study, monkeypatch):
    monkeypatch.setattr(weight_search, "_MOST_TRIALS", 3)
    result = FPPG(TotalVariation(0.05), "auto", iterations=40)(study)
    assert "beyond those searched" in result.notices[0]


def test_data_that_are_not_counts_are_refused(study):
    for changes in ({"counts": study.counts * 0.3}, {"precorrected": True}):
        with pytest.raises(InputError, match="corrected, fractional or negative"):
            create("pwls", weight="auto")(study.replace(**changes))
