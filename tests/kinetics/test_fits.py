import cvxpy
import numpy as np
import pandas
import pytest
import torch
from scipy.optimize import least_squares

from tests.support import randn, shared_data
from torchrecon import InputError
from torchrecon.kinetics import (
    MODELS,
    Dictionary,
    Flag,
    Frames,
    InputFunction,
    fit,
    fit_delay,
    one_tissue,
    two_tissue,
)
from torchrecon.kinetics.depict import Depict

FRAMES = Frames.consecutive(np.repeat([10, 30, 120, 300], [6, 4, 6, 15]))
FENG = InputFunction.feng()
BLOOD = InputFunction(FENG.time[::10], FENG.plasma[::10], 0.8 * FENG.plasma[::10] + 2)
RANGES = {"K1": (0.03, 1), "k2": (0.03, 1), "k3": (0.01, 0.3), "k4": (0.01, 0.2), "vB": (0.01, 0.3)}


def drawn(count, without=()):
    generator = np.random.default_rng(0)
    names = (name for name in RANGES if name not in without)
    return {n: torch.tensor(np.exp(generator.uniform(*np.log(RANGES[n]), count))) for n in names}


@pytest.mark.parametrize(
    ("model", "curve", "without", "macro"),
    [
        ("1tcm", one_tissue, ("k3", "k4"), {"VT"}),
        ("2tcm_irreversible", two_tissue, ("k4",), {"Ki"}),
        ("2tcm", two_tissue, (), {"Ki", "VT"}),
    ],
)
def test_noise_free_parameters_are_recovered(model, curve, without, macro):
    truth = drawn(200, without)
    result = fit(model, curve(BLOOD, FRAMES, **truth), BLOOD, FRAMES)
    assert result.parameters.keys() == truth.keys() | macro
    assert not result.flags.any()
    for name, values in truth.items():
        torch.testing.assert_close(result[name], values, rtol=1e-3, atol=0)


def test_every_method_finds_the_macro_parameters():
    washing = two_tissue(BLOOD, FRAMES, 0.4, 0.3, 0.1, 0.15, 0.05)
    trapped = two_tissue(BLOOD, FRAMES, 0.1, 0.15, 0.1, 0.0, 0.05)
    for model, options in (("2tcm", {}), ("logan", {"vB": 0.05}), ("depict", {})):
        result = fit(model, washing, BLOOD, FRAMES, **options)
        assert result["VT"] == pytest.approx(0.4 / 0.3 * (1 + 0.1 / 0.15), rel=0.005)
    assert (result["K1"], result["vB"]) == pytest.approx((0.4, 0.05), rel=0.01)
    for model in ("2tcm_irreversible", "patlak"):
        assert fit(model, trapped, BLOOD, FRAMES, vB=0.05)["Ki"] == pytest.approx(0.04, rel=0.01)


def test_logan_bridges_a_gap_between_frames():
    kept = torch.arange(len(FRAMES)) != 19
    frames = Frames(FRAMES.start[kept], FRAMES.duration[kept])
    result = fit("logan", one_tissue(BLOOD, frames, 0.3, 0.1), BLOOD, frames)
    assert result["VT"] == pytest.approx(3, rel=0.005)


def test_scipy_cannot_improve_on_noisy_fits():
    clean = two_tissue(BLOOD, FRAMES, **drawn(4))
    noisy, weights = clean * (1 + 0.1 * randn(*clean.shape)), FRAMES.duration.sqrt()
    result = fit("2tcm", noisy, BLOOD, FRAMES, weights=weights)
    for index, curve in enumerate(noisy.T):

        def residual(x, curve=curve):
            return (weights / weights.sum()).sqrt() * (two_tissue(BLOOD, FRAMES, *x) - curve)

        ours = np.array([result[name][index] for name in RANGES])
        assert residual(ours).norm() == pytest.approx(float(result.residual[index]), rel=1e-6)
        theirs = least_squares(residual, ours + 1e-9, bounds=(0, [10, 10, 2.01, 2.01, 1]))
        assert result.residual[index] <= np.sqrt(2 * theirs.cost) * (1 + 1e-4)


def test_depict_minimises_its_objective():
    dictionary = Dictionary(BLOOD, FRAMES, size=8)
    curve = two_tissue(BLOOD, FRAMES, 0.4, 0.3, 0.1, 0.05, 0.05) + 2 * randn(len(FRAMES))
    atoms = (dictionary.atoms / dictionary.atoms.norm(dim=0)).numpy()
    c = cvxpy.Variable(9, nonneg=True)
    misfit = cvxpy.sum_squares(atoms @ c - curve.numpy())
    noise = np.sqrt(cvxpy.Problem(cvxpy.Minimize(misfit)).solve(cvxpy.CLARABEL) / len(FRAMES))
    cvxpy.Problem(cvxpy.Minimize(misfit / 2 + 3 * noise * cvxpy.sum(c))).solve(cvxpy.CLARABEL)
    result = Depict(dictionary, None, sparsity=3)(curve[None], torch.ones_like(curve[None]))
    np.testing.assert_allclose(result.fitted[:, 0], atoms @ c.value, rtol=1e-3)


@pytest.mark.parametrize("model", MODELS)
def test_images_with_air_and_holes_keep_their_shape_and_unit(model):
    series = two_tissue(BLOOD, FRAMES, torch.full((2, 2), 0.3), 0.2, 0.05, 0.04, 0.05)
    series[:, 0, 0], series[:, 0, 1], series[12, 1, 0] = 0, torch.nan, torch.nan
    result = fit(model, series, BLOOD, FRAMES)
    rescaled = fit(model, 1e6 * series, BLOOD.scaled(1e6), FRAMES)
    assert result.flags.tolist()[0] == [Flag.NO_DATA] * 2
    assert result.fitted.shape == series.shape and result.residual.dtype == torch.float32
    for name, values in result.parameters.items():
        assert values[0].isnan().all()
        assert values[1, 0] == pytest.approx(float(values[1, 1]), rel=0.1)
        torch.testing.assert_close(rescaled[name][1], values[1], rtol=1e-3, atol=1e-6)
    assert fit(model, 0 * series, BLOOD, FRAMES).flags.eq(Flag.NO_DATA).all()


def test_bounds_hold_and_are_flagged():
    curve = two_tissue(BLOOD, FRAMES, 0.3, 0.2, 0.05, 0.04)
    result = fit("2tcm", curve, BLOOD, FRAMES, bounds={"k4": (0.1, 1)})
    assert result["k4"] == 0.1 and result.flags == Flag.AT_BOUND
    assert (
        fit("patlak", one_tissue(BLOOD, FRAMES, 0.3, 0.1), BLOOD, FRAMES).flags == Flag.IMPLAUSIBLE
    )


def test_the_delay_is_recovered():
    curve = two_tissue(BLOOD.delayed(-12.0), FRAMES, 0.3, 0.2, 0.05, 0.04, 0.05)
    assert fit_delay(curve, BLOOD, FRAMES) == pytest.approx(-12, abs=0.2)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("2tc", {}, "Did you mean 2tcm"),
        ("logan", {"t_star": 9000}, "leaves 0 frames"),
        ("2tcm", {"t_star": 900}, "Unknown option of 2tcm"),
        ("2tcm", {"bounds": {"k2": (1, 0)}}, "bounds of k2"),
        ("2tcm", {"bounds": [0, 1]}, "for each parameter"),
        ("1tcm", {"vB": 5}, "below 1"),
        ("1tcm", {"weights": [1, 2]}, "one for each frame"),
    ],
)
def test_bad_options_are_named(model, options, message):
    with pytest.raises(InputError, match=message):
        fit(model, torch.ones(len(FRAMES)), BLOOD, FRAMES, **options)


@pytest.mark.slow
def test_pbr28_gives_the_published_distribution_volumes():
    """Matheson et al. (2017): delay and blood volume come from the whole brain."""
    tacs = pandas.read_csv(shared_data("pbr28/tacdata.csv"))
    samples = pandas.read_csv(shared_data("pbr28/blooddata.csv")).groupby("PET")
    volumes = []
    for name, rows in tacs[~tacs.PET.str.startswith("uqis")].groupby("PET"):
        scan, weights = rows[1:33], rows.Weights[1:33].to_numpy()
        _, time, whole_blood, plasma = samples.get_group(name).to_numpy().T.tolist()
        frames = Frames(scan.StartTime.to_numpy(), scan.Duration.to_numpy())
        blood, brain = InputFunction(time, plasma, whole_blood), scan.WB.to_numpy()
        blood = blood.delayed(fit_delay(brain, blood, frames))
        vB = float(fit("2tcm", brain, blood, frames, weights=weights)["vB"])
        curves = scan[["FC", "THA", "CBL"]].to_numpy()
        volumes.append(fit("2tcm", curves, blood, frames, weights=weights, vB=vB)["VT"])
    assert len(volumes) == 22
    assert torch.stack(volumes).mean(0).tolist() == pytest.approx([2.9, 3.8, 3.0], rel=0.05)


def test_a_curve_without_binding_is_not_flagged_for_its_idle_k4():
    curve = one_tissue(BLOOD, FRAMES, 0.3, 0.1, vB=0.05)
    result = fit("2tcm", curve[:, None] * (1 + 0.01 * randn(len(FRAMES), 50)), BLOOD, FRAMES)
    idle = (result["k3"] == 0) & (result["k4"] == 2)
    assert idle.any() and not result.flags[idle].any()
