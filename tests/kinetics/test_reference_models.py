import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

from tests.kinetics.solved import BLOOD, FRAMES, K2PRIME, noisy, reference, target, tissue
from torchrecon import InputError
from torchrecon.kinetics import REFERENCE_MODELS, Flag, Frames, fit, reference_tissue

BINDING = ("srtm", "srtm2", "mrtm", "mrtm2", "ref_logan")
BPND, R1 = [0.2, 1.0, 3.0, 6.0], [0.8, 1.2, 1.0, 0.9]
COARSE = Frames.consecutive(np.repeat([60, 120, 300, 600], [4, 3, 4, 6]))
PAUSED = Frames(*(torch.cat([x[:19], x[22:]]) for x in (FRAMES.start, FRAMES.duration)))


def targets(frames=FRAMES):
    return torch.stack([target(*each, frames) for each in zip(BPND, R1, strict=True)], 1)


@pytest.mark.parametrize("frames", [FRAMES, COARSE], ids=["fine", "coarse"])
@pytest.mark.parametrize("model", BINDING)
def test_curves_from_an_ode_solver_give_their_binding(model, frames):
    found = fit(model, targets(frames), reference(frames), frames)
    assert found["BPnd"].tolist() == pytest.approx(BPND, rel=0.005)
    assert (found["DVR"] - 1).tolist() == pytest.approx(BPND, rel=0.005)
    assert not found.flags.any()
    if model != "ref_logan":
        efflux = K2PRIME * np.array(R1)
        assert found["R1"].tolist() == pytest.approx(R1, rel=0.01)
        assert found["k2"].tolist() == pytest.approx(efflux, rel=0.01)
    if model in ("srtm2", "mrtm2", "ref_logan"):
        assert found.used["k2prime"] == pytest.approx(K2PRIME, rel=0.01)


@pytest.mark.parametrize("model", BINDING)
def test_a_straight_line_bridges_a_pause_of_15_minutes(model):
    found = fit(model, targets(PAUSED), reference(PAUSED), PAUSED)
    assert found["BPnd"].tolist() == pytest.approx(BPND, rel=0.02)


def test_a_target_of_two_tissues_needs_the_late_frames():
    curve = tissue(0.3, K2PRIME, 0.2, 0.08)
    for model, options in (("ref_logan", {}), ("mrtm2", {"t_star": "auto"})):
        found = fit(model, curve, reference(), FRAMES, k2prime=K2PRIME, **options)
        assert found["BPnd"] == pytest.approx(0.2 / 0.08, rel=0.01)
    assert fit("ma1", curve, BLOOD, FRAMES)["VT"] == pytest.approx(2 * 3.5, rel=0.01)


def test_t_star_is_later_for_a_slower_tracer():
    quick, slow = (
        fit("logan", tissue(0.3, 0.15, k3, k4), BLOOD, FRAMES, t_star="auto").used["t_star"]
        for k3, k4 in ((0.4, 0.4), (0.05, 0.03))
    )
    assert quick <= 1500 and slow == 2700


def test_reference_patlak_gives_the_trapping_rate():
    found = fit("ref_patlak", tissue(0.3, K2PRIME, 0.03), reference(), FRAMES)
    assert found["Ki_ref"] == pytest.approx(K2PRIME * 0.03 / (K2PRIME + 0.03), rel=0.01)


def test_suvr_is_the_ratio_in_one_long_frame():
    found = fit("suvr", target(2.0), reference(), FRAMES, t_star=540, t_end=1800)
    window = Frames([540], [1260])
    assert found["SUVR"] == pytest.approx(float(target(2.0, 1.0, window) / reference(window)))


def test_mrtm_reduces_the_bias_of_logans_plot():
    curves = noisy(target(3.0), 1000, 0.15)
    logan, mrtm2 = (
        fit(model, curves, reference(), FRAMES, k2prime=K2PRIME, t_star=1200)["BPnd"].median()
        for model in ("ref_logan", "mrtm2")
    )
    assert 3 - logan > 4 * abs(mrtm2 - 3) and mrtm2 == pytest.approx(3, rel=0.02)


@pytest.mark.parametrize("k2prime", [None, 0.12])
def test_scipy_cannot_improve_on_srtm(k2prime):
    curves, roots = noisy(target(1.5, 1.1), 3, 0.1), (FRAMES.duration / FRAMES.end[-1]).sqrt()
    options = {} if k2prime is None else {"k2prime": k2prime}
    found = fit("srtm2" if k2prime else "srtm", curves, reference(), FRAMES, **options)
    for index, curve in enumerate(curves.T):

        def misfit(x, curve=curve):
            efflux = x[0] * k2prime if k2prime else x[2]
            return roots * (reference_tissue(reference(), FRAMES, x[0], efflux, x[1]) - curve)

        theirs = least_squares(misfit, [1, 1] if k2prime else [1, 1, 0.1], ftol=1e-12)
        assert found["BPnd"][index] == pytest.approx(theirs.x[1], rel=1e-4)
        assert found.residual[index] == pytest.approx(np.sqrt(2 * theirs.cost), rel=1e-5)


@pytest.mark.parametrize("model", REFERENCE_MODELS)
def test_gradients_reach_the_curves_and_the_reference(model):
    options = {} if "srtm" in model else {"t_star": 1200}

    def total(curves, region):
        found = fit(model, curves, region, FRAMES, errors=False, **options)
        return sum(values.sum() for values in found.parameters.values())

    inputs = noisy(target(1.5, 1.1), 3).requires_grad_(), reference().clone().requires_grad_()
    assert torch.autograd.gradcheck(total, inputs, eps=1e-5, atol=1e-5, fast_mode=True)


def test_the_forward_model_matches_the_solver_and_has_gradients():
    values = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (1.2, 0.18, 1.0)]
    curve = reference_tissue(reference(), FRAMES, *values)
    torch.testing.assert_close(curve, target(1.0, 1.2), rtol=1e-3, atol=0.01)
    assert torch.autograd.gradcheck(lambda *x: reference_tissue(reference(), FRAMES, *x), values)


@pytest.mark.parametrize("model", BINDING)
def test_the_reference_itself_air_and_holes(model):
    series = torch.stack([reference(), 0 * reference(), target(1.0), target(-0.3)], 1).float()
    series[12, 2] = torch.nan
    found = fit(model, series.view(-1, 2, 2), reference(), FRAMES)
    assert found.flags.tolist() == [[0, Flag.NO_DATA], [0, Flag.BELOW_REFERENCE]]
    assert found["BPnd"].flatten()[[0, 2, 3]].tolist() == pytest.approx([0, 1, -0.3], abs=0.01)
    assert found["BPnd_se"].dtype == torch.float32 and found["BPnd_se"][0, 1].isnan()


@pytest.mark.parametrize(
    ("model", "region", "options", "message"),
    [
        ("srtm", torch.zeros(len(FRAMES)), {}, "reference region is empty"),
        ("srtm", torch.full((len(FRAMES),), torch.nan), {}, "reference region is empty"),
        ("mrtm", torch.ones(3), {}, "has 3 values"),
        ("suvr", BLOOD, {}, "in place of the blood"),
        ("logan", torch.ones(len(FRAMES)), {}, "needs the blood"),
        ("srtm2", None, {}, "k2' cannot be fitted"),
        ("srtm2", None, {"k2prime": -1}, "k2prime must be a positive"),
        ("srtm", None, {"vB": 0.05}, "Unknown option of srtm"),
        ("suvr", None, {"t_star": 3000, "t_end": 3100}, "Widen the window"),
    ],
)
def test_bad_input_is_named(model, region, options, message):
    with pytest.raises(InputError, match=message):
        fit(model, reference(), reference() if region is None else region, FRAMES, **options)
