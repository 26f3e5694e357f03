"""Methods that follow an anatomical image, and those that say that they do not."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from tests.scans import tiny_study
from tests.solvers.dense import DenseScan
from tests.support import randn, relative_error
from torchrecon import InputError
from torchrecon.regularizers import Quadratic
from torchrecon.solvers import FPPG, create

GUIDED = ["bowsher", "kem", "nonlocal"]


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


def with_mri(slices=None):
    study = tiny_study(size=12, counts=[2e3, 3e3], slices=slices)
    return study.replace(anatomy=10 - study.truth[0] + 0.05 * randn(*study.grid_shape))


@pytest.mark.parametrize("method", GUIDED)
@pytest.mark.parametrize("slices", [None, 2])
def test_the_anatomy_helps_whatever_its_unit_and_sign(method, slices):
    study, solver = with_mri(slices), create(method, iterations=30)
    guided = solver(study)
    blind = solver(study.replace(anatomy=0 * study.anatomy + 0.1)).image
    assert not mentions_anatomy(guided)
    # Nonlocal takes only its choice of patches from the anatomy, and no edge.
    share = 1.0 if method == "nonlocal" else 0.95
    assert relative_error(guided.image, study.truth) < share * relative_error(blind, study.truth)
    rescaled = solver(study.replace(anatomy=-1000 - 300 * study.anatomy)).image
    assert relative_error(rescaled, guided.image) < 1e-6


@pytest.mark.parametrize("method", GUIDED)
def test_a_level_anatomy_is_as_good_as_none(method):
    study = tiny_study(size=12, slices=2)
    level = study.replace(anatomy=torch.full(study.grid_shape, 0.1))
    plain = create({"bowsher": "rdp"}.get(method, method), iterations=5)(study).image
    assert relative_error(create(method, iterations=5)(level).image, plain) < 1e-9


@pytest.mark.parametrize("method", GUIDED[1:])
def test_guidance_can_be_switched_off(method):
    study, solver = with_mri(), create(method, iterations=2, guidance=0)
    assert mentions_anatomy(solver(study))
    assert torch.equal(solver(study).image, solver(study.replace(anatomy=None)).image)


def test_bowsher_asks_for_the_anatomy_before_any_work():
    with pytest.raises(InputError, match=r"study\.anatomy"):
        create("bowsher").check(tiny_study())


@pytest.mark.slow
def test_guided_kem_reaches_the_likeliest_image_that_its_kernel_can_make():
    study = tiny_study(frames=2, size=5)
    study = study.replace(anatomy=study.truth[0] + 0.3 * randn(5, 5))
    scan, anatomy = DenseScan(study), study.anatomy.flatten().numpy()
    spread = np.cov(anatomy, aweights=scan.composite.sum(0), ddof=0) ** 0.5
    features = np.stack([scan.smooth_sum() / scan.smooth_sum().std(), 2 * anatomy / spread], 1)
    squares = ((features[:, None] - features) ** 2).sum(-1)
    kernel = np.exp(-squares / (2 * 0.15**2)) * (squares <= np.sort(squares)[:, 3:4])
    kernel /= kernel.sum(1, keepdims=True)
    expected = scan.minimiser(0, [scan.x == cp.Variable((2, 25), nonneg=True) @ kernel.T])
    solver = create("kem", iterations=1500, composites=1, neighbours=4, width=0.15, guidance=2)
    assert relative_error(solver(study).image, expected) < 1e-3
    assert (
        relative_error(solver.replace(iterations=100)(study.replace(anatomy=None)).image, expected)
        > 0.03
    )
