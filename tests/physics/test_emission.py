import math

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.scans import tiny_study
from tests.support import randn, relative_error
from torchrecon import InputError, Study
from torchrecon.physics import poisson_deviance, split_counts
from torchrecon.physics.likelihood import positive_root, summed_deviance


def test_the_mean_is_the_contracts_formula_with_attenuation_along_the_whole_line():
    study = Study(
        counts=np.ones((2, 1, 1)),
        angles=[0.0],
        bin_size=2.0,
        image_shape=(10, 10),
        pixel_size=2.0,
        frame_duration=[3.0, 5.0],
        factors=0.5,
        background=7.0,
        mu_map=np.full((10, 10), 0.01),
    )
    mean = study.model.mean(torch.full((2, 10, 10), 4.0, dtype=torch.float64))
    expected = [0.5 * seconds * 4 * 20 * math.exp(-0.2) + 7 for seconds in (3, 5)]
    np.testing.assert_allclose(mean.flatten(), expected)


def test_the_deviance_is_a_difference_of_log_likelihoods_and_finite_at_zero():
    counts, mean = np.array([0.0, 1, 4, 30]), np.array([0.5, 2.0, 4.0, 11.0])
    expected = scipy.stats.poisson.logpmf(counts, counts) - scipy.stats.poisson.logpmf(counts, mean)
    np.testing.assert_allclose(poisson_deviance(torch.tensor(mean), torch.tensor(counts)), expected)
    zero = torch.zeros(2, requires_grad=True)
    value = poisson_deviance(zero, torch.tensor([0.0, 3.0])).sum()
    assert value.isfinite()
    assert torch.autograd.grad(value, zero)[0].isfinite().all()


def test_the_em_terms_are_the_gradient_of_the_deviance():
    model = tiny_study().model
    image = model.flat_image().clone().requires_grad_()
    (gradient,) = torch.autograd.grad(model.deviance(image), image)
    torch.testing.assert_close(model.sensitivity - model.back_project_ratio(image), gradient)


def test_factors_and_attenuation_get_gradients():
    study = tiny_study(frames=1, size=4)
    image = study.model.flat_image()

    def updated(factors, mu_map):
        return study.replace(factors=factors, mu_map=mu_map).model.em_update(image)

    inputs = study.factors.clone(), 0.01 + 0.001 * randn(4, 4)
    assert torch.autograd.gradcheck(updated, [x.requires_grad_() for x in inputs], fast_mode=True)


def test_the_noise_scale_is_the_root_of_the_fisher_information():
    study = tiny_study(size=16, counts=[2e3, 2e4, 2e5])
    model, voxel = study.model, torch.zeros(16, 16, dtype=torch.float64)
    voxel[7, 9] = 1
    information = (model.project(voxel) ** 2 / model.mean(study.truth)).sum((1, 2))
    np.testing.assert_allclose(model.noise_scale().flatten(), information.sqrt(), rtol=0.25)


@given(st.floats(-8, 8), st.floats(-8, 8), st.sampled_from([-1, 1]), st.floats(-8, 8))
def test_the_positive_root_does_not_cancel(log_a, log_b, sign, log_c):
    a, b, c = (torch.tensor(x) for x in (10**log_a, sign * 10**log_b, 10**log_c))
    root = positive_root(a, b, c).double()
    terms = torch.stack([a * root**2, b * root, -c.double()])
    assert root > 0
    assert terms.sum().abs() < 1e-5 * terms.abs().max()


def test_the_positive_root_and_its_gradients_are_finite_at_zero():
    inputs = [
        torch.tensor(x, requires_grad=True)
        for x in ([0.0, 0, 2, 2], [0.0, 4, 0, -6], [0.0, 2, 0, 0])
    ]
    root = positive_root(*inputs)
    assert root.tolist() == [0, 0.5, 0, 3]
    assert all(each.isfinite().all() for each in torch.autograd.grad(root.sum(), inputs))


def test_split_counts_are_two_scans_of_the_same_activity():
    study = tiny_study(size=16, counts=[1e5])
    first, second = split_counts(study, 0.8, seed=3)
    assert torch.equal(first.counts + second.counts, study.counts)
    assert torch.equal(first.counts, split_counts(study, 0.8, seed=3)[0].counts)
    assert first.truth is None
    for part in (first, second):
        mean = part.model.mean(study.truth)
        assert ((part.counts - mean) ** 2 / mean).mean() == pytest.approx(1, abs=0.2)
    assert (
        relative_error(first.model.mean(study.truth), 0.8 * study.model.mean(study.truth)) < 1e-12
    )
    with pytest.raises(InputError, match="fractional"):
        split_counts(study.replace(counts=study.counts / 3), 0.8)


@pytest.mark.parametrize("needs_gradient", [False, True])
def test_a_deviance_summed_in_pieces_counts_every_bin_once(needs_gradient):
    counts = torch.poisson(torch.full((3, 100_001), 2.0), torch.Generator().manual_seed(0))
    mean = torch.linspace(0.5, 4, 100_001).requires_grad_(needs_gradient)
    expected = scipy.special.kl_div(counts.double().numpy(), mean.detach().double().numpy()).sum()
    assert summed_deviance(mean, counts).item() == pytest.approx(expected, rel=1e-6)
