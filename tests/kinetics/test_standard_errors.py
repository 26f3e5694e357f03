"""A standard error is the scatter that repeats of the scan would show."""

import numpy as np
import pytest
import torch

from tests.kinetics.solved import BLOOD, FRAMES, noisy, reference, target, tissue
from torchrecon.kinetics import MODELS, REFERENCE_MODELS, fit, one_tissue


def curve_for(model):
    if model in ("patlak", "ref_patlak", "2tcm_irreversible"):
        curve = tissue(0.3, 0.15, 0.03)
    else:
        curve = tissue(0.3, 0.15, 0.1, 0.06) if model == "2tcm" else target(2.0, 1.1)
    return curve.lerp(one_tissue(BLOOD, FRAMES, 0.0, 0.0, 1.0), 0.05 * ("tcm" in model))


@pytest.mark.parametrize("kind", ["duration", "uniform", "counts"])
@pytest.mark.parametrize("model", [*REFERENCE_MODELS, *(m for m in MODELS if m != "depict")])
def test_errors_match_the_scatter_even_if_the_weights_are_wrong(model, kind):
    source = reference() if model in REFERENCE_MODELS else BLOOD
    level = 0.01 if model == "2tcm" else 0.03  # at 3%, its rate constants have long tails
    found = fit(model, noisy(curve_for(model), 500, level, kind), source, FRAMES)
    for name, values in found.parameters.items():
        assert found[f"{name}_se"].median() == pytest.approx(float(values.std()), rel=0.2), name


@pytest.mark.parametrize("model", ["srtm", "mrtm2", "suvr"])
def test_errors_hold_the_noise_of_the_reference_and_of_its_k2prime(model):
    pairs = noisy(curve_for(model), 80, 0.02).T, noisy(reference(), 80, 0.02, seed=1).T
    fits = [fit(model, curve, region, FRAMES) for curve, region in zip(*pairs, strict=True)]
    for name in fits[0].parameters:
        scatter = np.std([each[name] for each in fits])
        assert np.median([each.errors[name] for each in fits]) == pytest.approx(scatter, rel=0.2)


def test_depicts_errors_come_from_fitting_again():
    found = fit("depict", noisy(curve_for("2tcm"), 100), BLOOD, FRAMES, size=16)
    for name, values in found.parameters.items():
        # The slowest exponential gives VT a long tail, so its error is only a guide.
        assert 0.8 < found.errors[name].mean() / values.std() < (2 if name == "VT" else 1.2), name


def test_a_held_parameter_has_no_error_and_an_exact_fit_an_unknown_one():
    curves = noisy(curve_for("1tcm"), 2)
    assert fit("1tcm", curves, BLOOD, FRAMES, vB=0.05)["vB_se"].tolist() == [0, 0]
    assert fit("logan", curves, BLOOD, FRAMES, t_star=4800)["VT_se"].isnan().all()
    assert not fit("logan", curves, BLOOD, FRAMES, errors=False).errors


def test_aic_has_its_formula_and_prefers_the_model_that_made_the_data():
    curves = torch.cat([noisy(curve_for(model), 50, 0.02) for model in ("1tcm", "2tcm")], 1)
    one, two = (fit(model, curves, BLOOD, FRAMES) for model in ("1tcm", "2tcm"))
    weights = FRAMES.duration / FRAMES.duration.mean()
    squares = weights @ (curves - one.fitted).square()
    torch.testing.assert_close(one.aic, len(FRAMES) * (squares / len(FRAMES)).log() + 2 * 3)
    simpler = (one.aic < two.aic).view(2, -1).double().mean(1)
    assert simpler[0] > 0.8 and simpler[1] == 0
