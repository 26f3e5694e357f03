import cvxpy
import numpy as np
import pytest
import torch

import torchrecon as tr
from tests.scans import tiny_study
from tests.solvers.dense import DenseScan
from tests.support import relative_error, shared_data
from torchrecon import InputError, Study
from torchrecon.kinetics import Frames, InputFunction, one_tissue
from torchrecon.metrics import dice, label_error
from torchrecon.solvers import MLEM
from torchrecon.solvers.kinetic import de, sdes
from torchrecon.solvers.kinetic.de import DE
from torchrecon.solvers.kinetic.sdes import SDES

BLOOD = InputFunction.feng(until=3600)
K1, K2 = torch.tensor([0, 0.1, 0.5]).double(), torch.tensor([1, 0.1, 0.08]).double()


def scan(size=16, counts=1e5, durations=(20, 20, 50, 90, 180, 240, 600, 1200, 1200), slices=()):
    labels = torch.zeros(*slices, size, size, dtype=torch.long)
    labels[..., size // 6 : -size // 6, size // 6 : -size // 6] = 1
    labels[..., size // 4 : size // 2, size // 4 : size // 2] = 2
    truth = one_tissue(BLOOD, Frames.consecutive(durations), K1, K2)[:, labels]
    blank = Study(
        counts=truth.new_zeros(len(truth), *slices, size + 2, size + 4),
        bin_size=4.0,
        image_shape=(size, size),
        frame_duration=durations,
        background=0.1,
        blood_time=BLOOD.time,
        plasma=BLOOD.plasma,
    )
    study = blank.replace(factors=counts / blank.model.project(truth).sum())
    drawn = torch.poisson(study.model.mean(truth), torch.Generator().manual_seed(0))
    return study.replace(counts=drawn), truth, labels


@pytest.mark.parametrize("options", [{}, {"clustering": "spectral", "clusters": 3}])
def test_one_run_gives_activity_parameters_and_regions(options):
    study, truth, labels = scan()
    result = SDES(iterations=60, **options)(study)
    best_mlem = min(relative_error(MLEM(n)(study).image, truth) for n in (5, 10, 20, 40))
    assert relative_error(result.image, truth) < 0.7 * best_mlem
    assert label_error(result.labels, labels) < 0.05
    assert result.maps["coefficients"].shape == (17, 16, 16)
    for name, values in {"K1": K1, "VT": K1 / K2}.items():
        assert result.maps[name][labels == 2].mean() == pytest.approx(float(values[2]), rel=0.15)


@pytest.mark.parametrize(("step", "coupling"), [("dual", 1), ("primal", 0.05)])
def test_it_reaches_the_minimum_for_fixed_clusters(step, coupling, monkeypatch):
    study, _, labels = scan(size=5, counts=2e4, durations=(60, 240, 900, 2400))
    monkeypatch.setattr(SDES, "_cluster", lambda *_: labels.flatten())
    solver = SDES(1, 600, size=2, coupling=coupling, sparsity=3, tolerance=1e-8, coupling_step=step)
    result = solver(study)

    model, atoms = study.model, solver._dictionary(study).atoms.numpy()
    matrix = model.projector(torch.eye(25).double().view(25, 5, 5)).flatten(1).numpy()
    x, c = cvxpy.Variable((4, 25), nonneg=True), cvxpy.Variable((3, 25), nonneg=True)
    counts, gain = model.counts.flatten(1).numpy(), model.gain.flatten(1).numpy()
    step = np.eye(5, k=1) - np.diag([1, 1, 1, 1, 0])
    down, across = np.kron(step, np.eye(5)), np.kron(np.eye(5), step)
    penalty = solver.penalty(study)
    strengths = penalty.norms[0][0] * penalty.scale.flatten().numpy()
    same = (labels.flatten()[:, None] == labels.flatten()).double().numpy()
    objective = (
        cvxpy.sum(cvxpy.kl_div(counts, cvxpy.multiply(gain, x @ matrix) + 0.1))
        + sum(
            strength * cvxpy.sum(cvxpy.norm(cvxpy.vstack([down @ x[t], across @ x[t]]), axis=0))
            for t, strength in enumerate(strengths)
        )
        + coupling
        * de._COUPLING
        / 2
        * cvxpy.sum_squares(np.diag(model.noise_scale().flatten()) @ x - atoms @ c)
        + 3 * de._SPARSITY * cvxpy.sum(c)
        + sdes._COHESION / 2 * cvxpy.sum_squares(c - c @ (same / same.sum(0)))
    )
    minimum = cvxpy.Problem(cvxpy.Minimize(objective)).solve(cvxpy.CLARABEL)
    assert result.history[-1].objective == pytest.approx(minimum, rel=1e-4)
    assert relative_error(result.image.flatten(1), torch.tensor(x.value)) < 1e-3


@pytest.mark.slow
def test_the_default_iterations_reach_the_minimiser_at_a_strong_coupling():
    study = scan(size=10, counts=1e4)[0]
    minimiser = DE(iterations=500, coupling=64, tolerance=0)(study).image
    assert relative_error(DE(coupling=64)(study).image, minimiser) < 0.01


@pytest.mark.slow
def test_the_default_iterations_come_near_the_minimiser_at_high_counts():
    study = tr.simulate("brain", size=24, frames=6, counts=2e6)
    minimiser = DE(iterations=600, tolerance=0)(study).image
    assert relative_error(DE()(study).image, minimiser) < 0.02


def test_a_faint_tissue_and_a_small_lesion_are_clusters_in_a_volume_of_air():
    labels = torch.zeros(400_000, dtype=torch.long)
    labels[:6000], labels[6000:12000], labels[12000:12020] = 1, 2, 3
    curves = torch.tensor([0, 0.05, 1, 3])[labels] * torch.tensor([[1.0], [2], [3]])
    assert torch.equal(SDES()._cluster(curves), labels)
    assert not torch.equal(SDES(lift_faint=False)._cluster(curves), labels)


@pytest.mark.parametrize("method", [DE, SDES])
def test_every_learnable_number_gets_a_gradient_despite_an_empty_frame(method):
    study, truth, _ = scan(size=8, slices=(2,))
    study = study.replace(counts=study.counts * (torch.arange(9) != 1).view(9, 1, 1, 1))
    numbers = {
        name: torch.ones((), dtype=torch.float64).requires_grad_() for name in method.learnable
    }
    solver = method().replace(**numbers)
    state = solver.init(study)
    for _ in range(3):
        state = solver.step(state, study)
    result = solver.finish(state, study)
    assert all(values.isfinite().all() for values in result.maps.values())
    assert result.maps["K1"].shape == (2, 8, 8)
    gradients = torch.autograd.grad((result.image - truth).square().sum(), list(numbers.values()))
    assert all(each.isfinite() and each != 0 for each in gradients)


def test_units_labels_truth_and_a_pause_change_nothing():
    study, truth, labels = scan(size=8)
    solver = SDES(iterations=14)
    plain = solver(study)
    other = study.replace(
        factors=study.factors / 1000, plasma=1000 * study.plasma, labels=labels.T, truth=0 * truth
    )
    paused = SDES(iterations=7)(other).state
    result = solver(other, state=solver.init(other).restore(paused.flatten()))
    assert relative_error(result.image, 1000 * plain.image) < 1e-9
    assert relative_error(result.maps["VT"], plain.maps["VT"]) < 1e-9
    assert torch.equal(result.labels, plain.labels)


def test_missing_or_short_blood_is_named():
    study, _, _ = scan(size=8)
    with pytest.raises(InputError, match=r"no blood.*study\.plasma=FILE"):
        DE()(study.replace(blood_time=None, plasma=None))
    with pytest.raises(InputError, match="before the scan ends"):
        SDES()(study.replace(blood_time=study.blood_time / 2))


@pytest.mark.slow
def test_the_lesion_of_an_outside_scan_is_a_cluster():
    study = tr.load(shared_data("dynamic-brain/scan.npz"))
    result = SDES()(study)
    lesion = study.labels == study.labels[40, 47]
    assert relative_error(result.image, study.truth) <= 0.165
    assert dice(result.labels == result.labels[40, 47], lesion) >= 0.7


def test_it_reaches_the_minimiser_of_the_objective_as_the_manual_states_it(monkeypatch):
    study = tiny_study(frames=4, size=4).replace(blood_time=[0, 10], plasma=[1, 1])
    dense, ends, rates = DenseScan(study), np.array([0, 1, 3, 6, 10.0])[:, None], np.array([0.1, 1])
    uptake = 1 + np.diff(np.exp(-rates * ends), axis=0) / (rates * np.diff(ends, axis=0))
    atoms = dense.noise_scale[:, None] * np.hstack([np.ones((4, 1)), uptake])
    atoms /= np.linalg.norm(atoms, axis=0)
    labels, c = np.arange(16) // 8, cvxpy.Variable((3, 16), nonneg=True)
    step, scaled = np.eye(4, k=1) - np.diag([1, 1, 1, 0]), np.diag(dense.scale) @ dense.x
    differences = (scaled @ np.kron(*pair).T for pair in ((step, np.eye(4)), (np.eye(4), step)))
    gradients = cvxpy.vstack([cvxpy.vec(each, "C") for each in differences])
    expected = dense.minimiser(
        0.25 * cvxpy.sum(cvxpy.norm(gradients, axis=0))
        + 150 / 2 * cvxpy.sum_squares(np.diag(dense.noise_scale) @ dense.x - atoms @ c)
        + 0.1 * cvxpy.sum(c)
        + 3 / 2 * cvxpy.sum_squares(c - c @ (labels[:, None] == labels) / 8)
    )
    monkeypatch.setattr(SDES, "_cluster", lambda *_: torch.from_numpy(labels))
    solver = SDES(iterations=400, size=2, slowest=6, fastest=60, tolerance=0)
    assert relative_error(solver(study).image, expected) < 1e-3
    assert relative_error(MLEM(200)(study).image, expected) > 0.03
