"""Every PET method on events and on 3D sinograms."""

import numpy as np
import pytest
import torch

from tests.photons import level, list_mode, within
from tests.scans import equipped
from tests.support import relative_error
from torchrecon import Study, learning, unroll
from torchrecon.physics import bin_events
from torchrecon.solvers import METHODS, create

PET_METHODS = [name for name in METHODS if name not in ("spline", "fads", "sifads")]


def scan(kind, activity=150.0):
    # A level plasma curve and a level tissue curve: the tissue is all blood.
    blood = {"blood_time": [0, 10], "plasma": [activity] * 2, "frame_duration": [3, 3, 4]}
    study = Study(**list_mode(activity, randoms=int(200 * activity)) | blood)
    return study if kind == "events" else bin_events(study, span=3, mashing=2)


@pytest.fixture(scope="module", params=["events", "sinogram"])
def study(request):
    return scan(request.param)


@pytest.mark.parametrize("method", PET_METHODS)
def test_every_method_finds_the_activity(method, study):
    options = {} if method in ("fbp", "osem") else {"iterations": 10}
    image = create(method, **options)(equipped(method, study)).image
    assert level(image).mean() == pytest.approx(150, rel=0.08)
    assert image[:, within(66, 99) == 0].mean().abs() < 15


@pytest.mark.parametrize("method", ["ls_tv", "tv_al", "ist_tv", "pwls"])
def test_least_squares_runs_on_time_bins(method):
    study = bin_events(scan("events"), span=9, mashing=4, tof_bins=2, tof_bin_width=1200)
    image = create(method, iterations=10)(study).image
    assert image.shape == (3, 10, 20, 20)
    assert level(image).mean() == pytest.approx(150, rel=0.08)


def test_a_frame_after_the_scans_end_does_not_bend_the_kinetics(study):
    longer = scan("events").replace(frame_duration=[3, 3, 4.01, 2], blood_time=[0, 13])
    longer = longer if study.counts is None else bin_events(longer, span=3, mashing=2)
    image = create("de", iterations=10)(longer).image
    assert level(image)[:3].mean() == pytest.approx(150, rel=0.08)


def test_a_penalty_means_the_same_for_events_and_for_their_bins():
    events = scan("events").replace(event_tof=None)
    solver = create("dct", iterations=10)
    assert relative_error(solver(bin_events(events, span=1)).image, solver(events).image) < 0.03


@pytest.mark.parametrize("kind", ["events", "sinogram"])
@pytest.mark.parametrize(("method", "number"), [("dct", "weight"), ("osem", "step_size")])
def test_the_unrolled_gradient_matches_finite_differences(kind, method, number):
    study, solver = scan(kind, 20.0).to(torch.float64), create(method)

    def loss(value):
        tuned = solver.replace(**{number: value})
        state = tuned.init(study)
        for _ in range(3):
            state = tuned.step(state, study)
        return (state.image - 20).square().mean()

    value = torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(value), value)
    assert gradient != 0
    assert float(gradient) == pytest.approx(float(loss(0.90001) - loss(0.89999)) / 2e-5, rel=1e-3)


def test_a_network_learns_from_held_out_counts(study):
    example = learning.from_scan(study).training(0)
    network = unroll(create("dct"), 3)
    optimiser, losses = torch.optim.Adam(network.parameters(), 0.1), []
    for _ in range(3):
        optimiser.zero_grad()
        losses.append(example.loss(network(example.study)))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0]


@pytest.mark.slow
def test_the_automatic_weight_beats_a_weight_far_from_it():
    study = scan("events", 40.0)
    truth = torch.from_numpy(40 * within(50, 40, fine=4)).expand(3, -1, -1, -1)
    chosen = create("poisson_tv", weight="auto", iterations=20)(study)
    weights = chosen.weight_search.weight * np.array([1 / 16, 16])
    others = (create("poisson_tv", weight=each, iterations=20)(study) for each in weights)
    assert all(relative_error(chosen.image, truth) < relative_error(o.image, truth) for o in others)
