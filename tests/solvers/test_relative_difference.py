"""The relative difference prior and Bowsher's, against CVXPY and their definitions."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from tests.scans import tiny_study
from tests.solvers.dense import DenseScan
from tests.support import randn, relative_error
from torchrecon.regularizers import Bowsher, RelativeDifference
from torchrecon.solvers import create

TO_THE_END = {"iterations": 2000, "tolerance": 1e-6}


def hessian_row_sums(scan, rise):
    """Over an activity-weighted mean of 1. With a `rise` of 0 they are exact."""
    levels = scan.level[:, None]
    lengths = scan.gain * scan.matrix.sum(1)
    means = scan.mean(scan.composite) * scan.mean(scan.composite + rise * levels)
    sums = (levels**2 * scan.gain * lengths * scan.counts / means).sum(0) @ scan.matrix
    return sums / np.average(sums, weights=scan.composite.sum(0))


def kappa_of(scan):
    return np.maximum(hessian_row_sums(scan, 0.005) ** 0.5, 0.7)


def minimiser(scan, first, second, weights, gamma=2.0):
    """`size^2 / (base + gamma size)` rises with `size`, so that comes to rest on `|difference|`."""
    one, other = scan.x[:, first], scan.x[:, second]
    size, term = cp.Variable(one.shape), cp.Variable(one.shape)
    denominator = one + other + gamma * size + 0.01 * scan.level[:, None]
    sides = cp.vstack([cp.vec(2 * size, "C"), cp.vec(term - denominator, "C")])
    constraints = [size >= cp.abs(one - other), cp.SOC(cp.vec(term + denominator, "C"), sides)]
    return scan.minimiser(scan.scale @ term @ weights, constraints)


def gain(scan):
    """11 over the sum of the closeness of the pairs that a voxel well inside leads."""
    steps = np.argwhere(np.ones([3] * len(scan.grid))) - 1
    distances = np.linalg.norm(steps[steps.any(1)] * scan.spacing, axis=1)
    return 11 / (scan.spacing[-1] / distances).sum() * 2


@pytest.mark.parametrize(
    ("slices", "options"), [(None, {}), (3, {}), (None, {"gamma": 0.0, "kappa": False})]
)
def test_rdp_reaches_the_minimiser(slices, options):
    study = tiny_study(frames=2, size=4 if slices else 6, slices=slices)
    scan = DenseScan(study)
    first, second, closeness = scan.pairs()
    kappa = kappa_of(scan) ** options.get("kappa", True)
    weights = gain(scan) * closeness * kappa[first] * kappa[second]
    expected = minimiser(scan, first, second, weights, options.get("gamma", 2.0))
    assert relative_error(create("rdp", **options, **TO_THE_END)(study).image, expected) < 1e-3
    assert relative_error(create("mlem", iterations=200)(study).image, expected) > 0.03


@pytest.mark.parametrize("slices", [None, 3])
def test_bowsher_reaches_the_minimiser(slices):
    study = tiny_study(frames=2, size=4 if slices else 6, slices=slices)
    anatomy = (3 * study.truth[0] + randn(*study.grid_shape)).round()  # with ties
    scan, values = DenseScan(study), anatomy.flatten().numpy()
    first, second, closeness = scan.pairs()
    given = np.zeros((len(values), len(values)))
    given[first, second] = given[second, first] = closeness
    for value, row in zip(values, given, strict=True):
        total, gaps = row.sum(), abs(values - value)
        row[gaps > np.sort(gaps[row > 0])[: 13 if slices else 4][-1]] = 0
        row *= total / row.sum()
    kappa, shared = kappa_of(scan), (given + given.T)[first, second] / 2
    expected = minimiser(scan, first, second, gain(scan) * shared * kappa[first] * kappa[second])
    image = create("bowsher", **TO_THE_END)(study.replace(anatomy=anatomy)).image
    assert relative_error(image, expected) < 1e-3
    assert relative_error(create("rdp")(study).image, expected) > 0.01


def test_kappa_is_the_root_of_the_hessians_row_sums():
    study = tiny_study(size=8)
    study = study.replace(factors=study.factors * torch.linspace(0.1, 1, 12) ** 2)
    scan, image = DenseScan(study), randn(8, 8).exp().requires_grad_()
    kappa, (first, second, closeness) = hessian_row_sums(scan, 0) ** 0.5, scan.pairs()
    one, other = image.flatten()[first], image.flatten()[second]
    terms = (one - other) ** 2 / (one + other + 2 * (one - other).abs())
    expected = terms @ torch.from_numpy(closeness * kappa[first] * kappa[second])
    prior = RelativeDifference(epsilon=1e-9, least_kappa=0).adapted(study.model)
    (found,) = torch.autograd.grad(prior(image.expand(3, 8, 8)) / 3, image)
    assert relative_error(found, torch.autograd.grad(expected, image)[0]) < 0.02
    assert kappa.max() > 1.5 * kappa.min()


@pytest.mark.parametrize("across_slices", [True, False])
@pytest.mark.parametrize("kind", [RelativeDifference, Bowsher])
def test_the_compiled_slope_is_that_of_the_value(kind, across_slices):
    study = tiny_study(frames=2, size=20, slices=3).replace(anatomy=randn(3, 20, 20))
    prior = kind(across_slices=across_slices).adapted(study.model)
    image = randn(2, 20, 20, 3).exp().movedim(-1, 1).requires_grad_()
    gradient, curvature = prior.majorizer(image.detach())
    torch.testing.assert_close(gradient, torch.autograd.grad(prior(image), image)[0])
    torch.testing.assert_close(curvature, prior.majorizer(image)[1].detach())


@pytest.mark.parametrize("gamma", [0.0, 0.5, 1.0, 2.0, 10.0])
def test_the_parabolas_touch_the_penalty_and_lie_above_it(gamma):
    prior = RelativeDifference(gamma=gamma)
    # Each frame is one pair, so that no other pair's slack can hide a fault.
    images, others = (2 * randn(2, 20_000, 1, 2)).exp()
    others = torch.cat([others[::2], images[1::2] * (1 + others[1::2] / 100)])
    images = torch.cat([images[::2], images[1::2]]).requires_grad_()
    gradient, curvature = prior.majorizer(images)
    torch.testing.assert_close(gradient, torch.autograd.grad(prior(images), images)[0])

    def values(pairs):
        difference = pairs.diff().abs()
        return (difference**2 / (pairs.sum(-1, keepdim=True) + gamma * difference + 0.01)).flatten()

    step = others - images
    above = values(images) + (gradient * step + curvature * step**2 / 2).sum((1, 2))
    assert (values(others) <= above + 1e-10).all()
