"""Methods that follow an anatomical image, and those that say that they do not."""

import pytest
import torch

from tests.scans import tiny_study
from torchrecon.regularizers import Quadratic
from torchrecon.solvers import FPPG, create


def mentions_anatomy(result):
    return any("anatomical" in notice for notice in result.notices)


@pytest.mark.parametrize("method", ["osem", "dct", "pwls"])
def test_a_method_that_ignores_the_anatomy_says_so(method):
    study, solver = tiny_study(), create(method, iterations=1)
    assert mentions_anatomy(solver(study.replace(anatomy=study.truth[0])))
    assert not mentions_anatomy(solver(study))


def test_a_regularizer_finds_the_anatomy_in_the_model():
    seen = []

    class Guided(Quadratic):
        uses_anatomy = True

        def adapted(self, model):
            seen.append(model.anatomy)
            return super().adapted(model)

    study = tiny_study()
    result = FPPG(Guided() + Quadratic(), iterations=1)(study.replace(anatomy=study.truth[0]))
    assert torch.equal(seen[0], study.truth[0])
    assert not mentions_anatomy(result)
