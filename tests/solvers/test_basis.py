"""The methods on a temporal basis."""

import cvxpy as cp
import nibabel
import numpy as np
import pytest
import torch

import torchrecon as tr
from tests.catalog import SCANS
from tests.support import randn, relative_error
from torchrecon import InputError, Study
from torchrecon.operators import ParallelBeam
from torchrecon.physics import PoissonModel
from torchrecon.solvers import create

DURATIONS = np.array([60.0, 60, 120, 240, 420, 900, 600, 600, 600])
ENDS = DURATIONS.cumsum()
HALF_LIFE = 1200.0


def frame_means(curve):
    """Of a function of time in minutes, by the midpoint rule."""
    times = ENDS[:, None] - DURATIONS[:, None] * (np.arange(200) + 0.5) / 200
    return curve(times / 60).mean(1)


def plasma(minutes):
    return 20 + 80 * np.exp(-minutes / 15)


def plasma_area(minutes):
    return 20 * minutes + 1200 * (1 - np.exp(-minutes / 15))


def block(size, outer, inner):
    image = np.zeros((size, size))
    image[1:-1, 1:-1], image[1 : size // 2, size // 2 : -1] = outer, inner
    return image


def scan(truth, counts, noisy=True):
    """Return a scan of a decaying tracer, and the dense matrix of each frame."""
    size, bins = truth.shape[-1], 3 * truth.shape[-1] // 2
    angles = torch.arange(bins).double() * np.pi / bins
    units = torch.eye(size**2).double().view(-1, size, size)
    rays = ParallelBeam((size, size), angles, bins, 4.0, 4.0)(units).flatten(1).T.numpy()
    decays = DURATIONS * frame_means(lambda minutes: 2 ** (-60 * minutes / HALF_LIFE))
    trues = decays[:, None] * (truth.reshape(len(truth), -1) @ rays.T)
    factor = counts / trues.sum()
    mean = factor * trues + 0.1
    drawn = np.random.default_rng(0).poisson(mean) if noisy else mean
    time = np.arange(0, 3601, 10.0)
    study = Study(
        counts=drawn.reshape(-1, bins, bins).astype(float),
        angles=angles,
        bin_size=4.0,
        pixel_size=4.0,
        image_shape=(size, size),
        frame_duration=DURATIONS,
        half_life=HALF_LIFE,
        factors=factor,
        background=0.1,
        blood_time=time,
        plasma=plasma(time / 60),
    )
    return study.to(torch.float64), factor * decays[:, None, None] * rays


def patlak_series(size):
    slope, intercept = block(size, 0.02, 0.06), block(size, 0.5, 0.3)
    area, level = frame_means(plasma_area), frame_means(plasma)
    return np.multiply.outer(area, slope) + np.multiply.outer(level, intercept), slope, intercept


def quadratic_splines():
    """With no inner knot, they are Bernstein's polynomials."""
    place = np.linspace(0, 1, len(DURATIONS))
    return np.stack([(1 - place) ** 2, 2 * place * (1 - place), place**2], 1)


def patlak_curves():
    curves = np.zeros((len(DURATIONS), 4))
    curves[:2, :2] = np.eye(2)
    curves[2:, 2:] = np.stack([frame_means(plasma_area), frame_means(plasma)], 1)[2:] / 100
    return curves


@pytest.mark.parametrize(
    ("name", "options", "curves", "gain"),
    [
        ("basis", {"size": 3}, quadratic_splines(), 3.0),
        ("patlak", {"t_star": 120}, patlak_curves(), 1.2),
    ],
)
def test_it_reaches_the_minimiser(name, options, curves, gain, monkeypatch):
    study, matrices = scan(patlak_series(5)[0], 2e4)
    # The scales are set here, and the solver is told them.
    noise = np.linspace(0.02, 0.1, len(DURATIONS))
    look = block(5, 20.0, 60.0) + 1
    first_look = torch.from_numpy(look).expand(len(noise), 5, 5)
    monkeypatch.setattr(PoissonModel, "noise_scale", lambda _: torch.tensor(noise).view(-1, 1, 1))
    monkeypatch.setattr(PoissonModel, "composite_image", lambda _: first_look)
    scale = noise / np.linalg.norm(np.average(look, weights=look) * noise) ** 0.4
    slope = np.hypot(np.diff(look, axis=0, append=look[-1:]), np.diff(look, append=look[:, -1:]))
    shares = (1 / (1 + (slope / np.average(slope, weights=look) / 1.5) ** 2)).clip(0.4)

    coefficients = cp.Variable((curves.shape[1], 25), nonneg=name == "basis")
    series, counts = curves @ coefficients, study.counts.flatten(1).numpy()
    means = cp.vstack([matrix @ series[t] + 0.1 for t, matrix in enumerate(matrices)])
    step = np.eye(5, k=1) - np.diag([1, 1, 1, 1, 0])
    gradients = [
        np.diag(scale) @ series @ np.kron(*pair).T
        for pair in ((step, np.eye(5)), (np.eye(5), step))
    ]
    variation = shares.flatten() @ cp.norm(cp.vstack(gradients), axis=0)
    objective = cp.sum(cp.kl_div(counts, means)) + 2 * gain * variation
    minimum = cp.Problem(cp.Minimize(objective), [series >= 0]).solve(cp.CLARABEL)
    expected = torch.from_numpy(series.value).view(-1, 5, 5)

    result = create(name, weight=2, iterations=600, tolerance=1e-7, **options)(study)
    assert relative_error(result.image, expected) < 1e-3
    assert result.history[-1].objective == pytest.approx(minimum, rel=1e-3)
    assert relative_error(create(name, weight=0, **options)(study).image, expected) > 0.03


def test_ki_is_written_per_minute_whatever_the_decay_and_the_frames_before_t_star(tmp_path):
    truth, slope, intercept = (each[..., 1:-1, 1:-1] for each in patlak_series(8))
    truth[:6] *= np.linspace(0.3, 0.9, 6)[:, None, None]
    study, _ = scan(truth, 1e8, noisy=False)
    options = {"weight": 0, "iterations": 150, "tolerance": 0}
    result = tr.reconstruct(study, "patlak", out=tmp_path, **options)
    assert relative_error(result.maps["Ki"], torch.from_numpy(slope)) < 0.02
    assert relative_error(result.maps["intercept"], torch.from_numpy(intercept)) < 0.05
    assert nibabel.load(tmp_path / "Ki.nii.gz").get_fdata().max() == pytest.approx(0.06, rel=0.03)
    assert "No t_star was given: Ki is that of the 3 frames from 1800 s on." in result.notices
    too_early = create("patlak", t_star=400, **options)(study)
    assert relative_error(too_early.maps["Ki"], torch.from_numpy(slope)) > 0.05


def test_kinetic_curves_give_the_parameters_of_one_tissue():
    rate = 0.1  # with K1 = 0.3, VT is 3

    def tissue(t):
        washed = np.exp(-rate * t)
        return 20 * (1 - washed) / rate + 80 * (np.exp(-t / 15) - washed) / (rate - 1 / 15)

    study, _ = scan(np.multiply.outer(frame_means(tissue), block(8, 0.3, 0.3)), 1e7)
    maps = create("basis", curves="kinetic")(study).maps
    assert maps["K1"][1:-1, 1:-1].mean() == pytest.approx(0.3, rel=0.1)
    assert maps["VT"][1:-1, 1:-1].mean() == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("kind", ["sinogram", "stack", "3D sinogram"])
def test_projecting_the_coefficients_is_projecting_the_series(kind):
    study = SCANS[kind][0]()
    basis, coefficients = randn(3, 2).abs(), randn(2, *study.grid_shape).abs()
    series = torch.einsum("tk,k...->t...", basis, coefficients)
    expected = torch.einsum("tk,t...->k...", basis, study.model.back_project_ratio(series))
    torch.testing.assert_close(study.model.back_project_ratio_in(basis, coefficients), expected)


def test_a_step_projects_one_volume_for_each_curve(monkeypatch):
    study, solver = scan(patlak_series(6)[0], 1e4)[0], create("basis", size=4)
    state, sizes = solver.init(study), []
    for name in ("_forward", "_adjoint"):
        plain = getattr(ParallelBeam, name)
        monkeypatch.setattr(
            ParallelBeam, name, lambda A, x, plain=plain: sizes.append(len(x)) or plain(A, x)
        )
    solver.step(state, study)
    assert sizes == [4, 4]


def test_a_block_beside_the_step_acts_in_every_iteration():
    study = scan(patlak_series(6)[0], 1e4)[0]
    network = tr.unroll(create("patlak"), 3, block="beside").double()
    plain = network(study)
    network.block.register_forward_hook(lambda _, given, out: 2 * out if given[3] < 1 else out)
    assert relative_error(network(study), plain) > 0.1


@pytest.mark.parametrize("method", ["patlak", "de"])
def test_maps_that_cannot_be_right_get_a_notice(method):
    study = scan(patlak_series(6)[0], 1e4)[0].replace(mu_map=torch.zeros(6, 6))

    def notices(**changes):
        return " ".join(create(method, iterations=2)(study.replace(**changes)).notices)

    assert "not " not in notices() and "units" not in notices()
    assert "not corrected for decay" in notices(half_life=None)
    assert "not calibrated" in notices(factors=1.0)
    assert "not corrected for attenuation" in notices(mu_map=None)
    assert "different units" in notices(plasma=study.plasma / 1000)


def test_what_is_missing_is_named():
    study = scan(patlak_series(6)[0], 1e4)[0]
    with pytest.raises(InputError, match="t_star is 3000 s, which leaves 1 frames"):
        create("patlak", t_star=3000)(study)
    with pytest.raises(InputError, match="not above zero in the frame at 3000 s"):
        create("patlak")(study.replace(plasma=study.plasma * (study.blood_time < 2900)))
    with pytest.raises(InputError, match="no blood"):
        create("basis", curves="kinetic")(study.replace(blood_time=None, plasma=None))
