"""The bounds that the solvers' convergence rests on."""

import pytest
import torch

from tests.scans import tiny_study
from tests.support import randn
from torchrecon.regularizers import (
    Hyperbolic,
    NonlocalLowRank,
    PatchDCT,
    PatchTNN,
    Quadratic,
    TemporalVariation,
    TotalVariation,
)

NORMS = [
    PatchDCT((2, 4, 4), keep_mean=False),
    PatchTNN((2, 4, 4)),
    PatchDCT((2, 4, 4), slices=2, keep_mean=False),
    PatchTNN((2, 4, 4), slices=2),
    TotalVariation(),
    TemporalVariation(),
]


@pytest.mark.parametrize("regularizer", NORMS)
@pytest.mark.parametrize("local", [True, False])
def test_the_dual_step_is_within_its_stability_bound(regularizer, local):
    load = (2 * randn(3, 4, 7, 6)).exp()
    size, dual = regularizer.dual_step_size(load, local), regularizer.zero_dual(load)
    x = randn(*load.shape, seed=1)
    for _ in range(60):
        tiny = 1e-6 * load.sqrt() * x / x.norm()  # small enough that nothing is clipped
        x = 1e6 * load.sqrt() * regularizer.dual_step(dual, tiny, size)[1]
    assert 0.02 < x.norm() <= 1


@pytest.mark.parametrize("regularizer", [Quadratic(), Hyperbolic(), NonlocalLowRank(neighbours=4)])
def test_the_majorizer_touches_the_penalty_and_lies_above_it(regularizer):
    model = tiny_study(slices=2).model
    regularizer = regularizer.adapted(model)
    x = randn(*model.sensitivity.shape).requires_grad_()
    gradient, curvature = regularizer.majorizer(x)
    torch.testing.assert_close(gradient, torch.autograd.grad(regularizer.value(x), x)[0])
    for length in (0.01, 1.0):
        move = length * randn(*x.shape, seed=2)
        parabola = regularizer.value(x) + (gradient * move + curvature * move**2 / 2).sum()
        assert regularizer.value(x + move) <= parabola


def test_a_learned_transform_stays_orthogonal_and_ignores_a_constant():
    plain = PatchDCT((2, 4, 4), rotated=False)
    learned = plain.replace(mixing=randn(3, 3, 3))
    x = randn(3, 8, 8)
    torch.testing.assert_close(learned.operator(x)(x).norm(), plain.operator(x)(x).norm())
    torch.testing.assert_close(learned(x + 5), learned(x))
    assert not torch.isclose(learned(x), plain(x))


@pytest.mark.parametrize("frames", [1, 3, 8])
def test_a_tall_stack_taken_a_few_slices_at_a_time_gets_the_same_dual_step(frames):
    regularizer, image = PatchDCT((4, 4, 4)), randn(frames, 19, 6, 6)
    size = regularizer.dual_step_size(image.exp(), local=True)
    at_once = regularizer.dual_step(regularizer.zero_dual(image), 50 * image, size)
    with torch.no_grad():
        in_parts = regularizer.dual_step(regularizer.zero_dual(image), 50 * image, size)
    torch.testing.assert_close(in_parts, at_once)
