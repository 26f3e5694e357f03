"""The spline, FADS and SIFADS methods for dynamic SPECT."""

import itertools
from functools import cache

import cvxpy
import pytest
import torch

from tests.support import randn, relative_error
from torchrecon import InputError, Study, simulate, solvers
from torchrecon.metrics import curve_error, dice, region_curves
from torchrecon.solvers.factors.model import FactorModel, series
from torchrecon.solvers.factors.penalties import (
    balanced_weights,
    overlap,
    penalised_em,
    spatial_variation,
    temporal_variation,
)
from torchrecon.solvers.factors.spline import spline_basis
from torchrecon.solvers.factors.tissue_masks import combined_masks, segment_organs, static_masks

every_method = pytest.mark.parametrize("name", ["spline", "fads", "sifads"])


@cache
def tiny():
    return simulate("torso", size=16, slices=10, steps=8, view_duration=8.0, counts=1e5)


@cache
def small():
    return simulate("torso", size=32, slices=20, steps=24, view_duration=3.0, subject=2)


def errors(study, image):
    found, true = (region_curves(each, study.labels) for each in (image, study.truth))
    return torch.stack([curve_error(found[label], true[label]) for label in true])


def test_model_is_the_projection_of_each_frame_in_its_own_views():
    study = tiny().to(torch.float64).replace(background=0.5)
    model, coefficients, factors = FactorModel(study), randn(3, 10, 16, 16), randn(3, 8, seed=1)
    projections = model.project(coefficients)
    every_view = study.model.mean(series(coefficients, factors))
    mean = model.mean(projections, factors)
    torch.testing.assert_close(mean, every_view[torch.arange(16) // 2, torch.arange(16)])
    data = randn(*mean.shape, seed=2)
    product = ((mean - 0.5) * data).sum()
    data = data * model.gain
    torch.testing.assert_close((model.to_factors(data, projections) * factors).sum(), product)
    torch.testing.assert_close((model.to_coefficients(data, factors) * coefficients).sum(), product)


def test_splines_sum_to_one():
    basis = spline_basis(small(), 5, 3)
    assert basis.min() >= 0
    torch.testing.assert_close(basis.sum(0), torch.ones(24))


def test_masks_combine_as_in_the_paper():
    static, dynamic = torch.tensor([[0, 1, 1, 0], [0, 1, 0, 1]]).bool()
    assert combined_masks(static, dynamic).tolist() == [0, 1, -1, -1]


def test_penalties_have_the_slopes_of_their_values():
    x, scale = randn(3, 2, 4, 5).abs().requires_grad_(), 1 + randn(3, 1, 1, 1, seed=1).abs()
    classes = (randn(*x.shape, seed=2) > 0).byte()
    for bound in (spatial_variation(x, scale, classes), overlap(x, scale, classes == 1)):
        torch.testing.assert_close(bound.slope, torch.autograd.grad(bound.value, x)[0])
    assert spatial_variation(7.0 * classes, scale, classes).value == 0


def test_penalised_steps_reach_the_minimiser():
    counts = torch.tensor([[0.0, 3, 30, 22, 25, 9, 11, 0]], dtype=torch.float64)
    x, ones = torch.ones_like(counts), torch.ones_like(counts)
    for _ in range(1500):
        x = penalised_em(x, counts / x, ones, temporal_variation(x, ones[:, :1]).times(0.2))
    best = cvxpy.Variable(8)
    steps = cvxpy.norm(cvxpy.vstack([cvxpy.diff(best), [0.1] * 7]), axis=0)
    data = cvxpy.sum(best) - counts[0, 1:-1].numpy() @ cvxpy.log(best[1:-1])
    cvxpy.Problem(cvxpy.Minimize(data + 0.2 * cvxpy.sum(steps)), [best >= 0]).solve()
    assert relative_error(x[0], torch.from_numpy(best.value)) < 1e-3


def test_weights_balance_the_deviance_and_stay_bounded():
    counts, mean = torch.full((100,), 10.0), torch.full((100,), 12.0)
    weights = balanced_weights(mean, counts, torch.tensor([0.0, 10.0, 20.0, 1e30]))
    assert weights[0] == 1
    assert float(weights[1] / weights[2]) == pytest.approx(2)
    assert float(weights[3]) == pytest.approx(0.01)


@pytest.mark.slow
def test_sifads_recovers_the_curves_and_beats_its_two_parts():
    study = small()
    blind = study.replace(truth=None)
    result = solvers.create("sifads")(blind)
    error = errors(study, result.image)
    assert error.max() < 0.2
    assert error.median() < 0.06
    assert min(dice(result.labels == label, study.labels == label) for label in range(1, 5)) > 0.7
    for name in ("spline", "fads"):
        assert error.mean() < errors(study, solvers.create(name)(blind).image).mean() < 0.25
    torch.testing.assert_close(
        series(result.maps["coefficients"], result.curves["factors"]), result.image
    )
    means = torch.stack(list(region_curves(result.image, study.labels).values()))
    assert relative_error(result.curves["tissues"], means) < 1e-4


@pytest.mark.slow
def test_the_starting_splines_do_not_matter():
    curves = [
        solvers.create("sifads", iterations=5, splines=count, degree=degree)(small()).curves
        for count, degree in ((3, 1), (4, 2), (5, 3), (8, 0))
    ]
    for a, b in itertools.combinations(curves, 2):
        assert curve_error(a["tissues"], b["tissues"]).max() < 0.05


def test_without_labels_the_later_rotations_are_segmented():
    study = simulate("torso", size=48, slices=31, steps=18, view_duration=4.0, rotations=3)
    result = solvers.create("sifads", iterations=3, spline_iterations=3)(study.replace(labels=None))
    assert "later rotations gave 4 tissues" in result.notices[0]
    assert min(dice(result.labels == label, study.labels == label) for label in range(1, 5)) > 0.7


@pytest.mark.parametrize("heads", [(0,), (0, 90), (0, 180), (0, 120, 240)])
@pytest.mark.parametrize(("rotations", "settled"), [(1, 5), (2, 12)])
def test_the_mask_comes_from_the_later_views_in_any_order(heads, rotations, settled):
    views = torch.cartesian_prod(torch.arange(12.0 * rotations), torch.tensor(heads).float())
    step, head = views[randn(len(views)).argsort()].T
    geometry = {"angles": (head - 30 * step).deg2rad(), "view_start": step, "bin_size": 2.0}
    empty = Study(modality="spect", counts=torch.zeros(len(views), 1, 12), **geometry)
    early, late = torch.zeros(2, 1, 12, 12)
    early[:, 7:10, 7:10], late[:, 2:5, 2:5] = 100, 1
    counts = torch.where(step[:, None, None] < settled, *map(empty.projector, (early, late)))
    outside = static_masks(empty.replace(counts=counts))[-1]
    assert outside[early > 0].all()
    assert not outside[late > 0].any()


@pytest.mark.parametrize("slices", [slice(None), slice(13, 14)])
def test_segmentation_finds_a_cavity_in_a_volume_or_a_plane(slices):
    labels = small().labels[slices]
    found = segment_organs(torch.tensor([0.0, 1, 10, 8, 1])[labels])
    assert dice(found == 1, labels == 1) > 0.7
    assert torch.equal(found == 2, labels == 2)


@every_method
def test_a_uniform_object_without_labels_is_one_tissue(name):
    study = tiny().replace(counts=tiny().model.mean(torch.ones(1, 10, 16, 16)), labels=None)
    result = solvers.create(name, iterations=3)(study)
    assert (result.curves["tissues"] - 1).abs().max() < 0.1
    assert len(result.curves["tissues"]) == 1


@every_method
def test_a_change_of_unit_changes_only_the_unit(name):
    study, solver = tiny().to(torch.float64), solvers.create(name, iterations=3)
    in_becquerel = solver(study.replace(factors=study.factors / 1000)).image
    assert relative_error(in_becquerel, 1000 * solver(study).image) < 1e-6


@every_method
def test_every_weight_gets_a_gradient_despite_empty_views_and_dead_bins(name):
    study = tiny()
    counts, factors = study.counts.clone(), study.factors.expand(16, 10, 16).clone()
    counts[:, :2], factors[4:6], factors[..., 3] = 0, 0, 0
    study = study.replace(counts=counts, factors=factors)
    solver = solvers.create(name)
    weights = {key: torch.tensor(1.0, requires_grad=True) for key in solver.learnable}
    solver = solver.replace(**weights)
    state = solver.init(study)
    for _ in range(3):
        state = solver.step(state, study)
    (solver.finish(state, study).image - study.truth).square().mean().backward()
    assert all(weight.grad.isfinite() and weight.grad != 0 for weight in weights.values())


@pytest.mark.parametrize("name", ["mlem", "spline", "fads"])
def test_the_attenuation_map_gets_the_gradient_of_the_whole_run(name):
    study, solver = tiny().to(torch.float64), solvers.create(name)

    def total(density):
        scan = study.replace(mu_map=density * study.mu_map)
        return solver.step(solver.step(solver.init(scan), scan), scan).image.sum()

    density = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(total(density), density)
    assert float(gradient) == pytest.approx(float(total(1 + 1e-6) - total(1 - 1e-6)) / 2e-6, 1e-4)


def test_labels_that_fill_the_volume_leave_no_factor_without_a_scale():
    study = tiny().replace(labels=tiny().labels.where(tiny().labels > 0, 4))
    factors = solvers.create("sifads", iterations=3)(study).curves["factors"]
    assert factors[-1].max() < factors[:-1].max()


@every_method
def test_a_scan_without_counts_gives_a_finite_image(name):
    study = tiny().replace(counts=torch.zeros_like(tiny().counts))
    assert solvers.create(name, iterations=3)(study).image.abs().max() < 1e-3


@every_method
def test_a_resumed_run_ends_where_an_unbroken_one_does(name):
    solver, saved = solvers.create(name, iterations=4), solvers.create(name, iterations=2)(tiny())
    state = solver.init(tiny()).restore(saved.state.flatten())
    assert torch.equal(solver(tiny(), state=state).image, solver(tiny()).image)


@every_method
def test_unusable_scans_and_masks_are_named(name):
    study, solver = tiny(), solvers.create(name)
    with pytest.raises(InputError, match="Tissue 2 of the mask is empty"):
        solver(study.replace(labels=study.labels * (study.labels != 2)))
    with pytest.raises(InputError, match="0 everywhere"):
        solver(study.replace(labels=0 * study.labels))
    with pytest.raises(InputError, match="is static"):
        solver(study.replace(view_start=None, frame_start=None, frame_duration=None, truth=None))
    with pytest.raises(InputError, match="is PET"):
        solver(simulate("derenzo", size=16))
