"""Input functions without a full arterial line, and SUV."""

from pathlib import Path

import numpy as np
import pytest

import torchrecon as tr
from tests.io import image_files
from tests.kinetics.solved import BLOOD, FRAMES, plasma
from tests.workflows.fitting import study_files as files
from tests.workflows.fitting.study_files import LABELS, command, results, write_table
from torchrecon.io import read_blood
from torchrecon.kinetics import one_tissue

pytestmark = pytest.mark.usefixtures("study")
VT = [2, 7, 3]
MINUTES = BLOOD.time.numpy() / 60
LATE = np.array([30.0, 60, 85])
FRACTIONS = {
    "hill": lambda t: 1 - 0.8 * t**2 / (t**2 + 400),
    "power": lambda t: (1 + (0.1 * t) ** 2) ** -0.4,
    "exponential": lambda t: 0.6 * np.exp(-0.1 * t) + 0.4 * np.exp(-0.005 * t),
}
HILL = FRACTIONS["hill"]


def volumes(**options):
    return tr.fit("1tcm", **{"tacs": "tacs.tsv"} | options)["VT"].tolist()


def sparse(values, times=(3, 10, 20, 40, 60, 90)):
    kept = np.abs(MINUTES[:, None] - times).min(1) < 1e-6
    return np.where(kept, values, np.nan)


@pytest.mark.parametrize(
    "samples",
    [
        {"time": 60 * LATE, "plasma [Bq/mL]": 1000 * plasma(LATE) / HILL(LATE)},
        {"time": [3600], "plasma": plasma(LATE[1:2]) / HILL(60)},
        {"time": 60 * LATE, "plasma": plasma(LATE) / 0.5, "parent_fraction": 0.5},
        {"time": 60 * LATE, "whole_blood": 0.7 * plasma(LATE) / HILL(LATE)},
    ],
    ids=["all plasma", "one sample", "own metabolites", "whole blood"],
)
def test_late_samples_scale_a_population_curve(samples):
    total = 0.01 * plasma(MINUTES) / HILL(MINUTES)
    shape = {"plasma": total, "parent_fraction": HILL(MINUTES), "whole_blood": 0.7 * total}
    write_table("shape.tsv", {"time": 60 * MINUTES, **shape})
    write_table("late.tsv", samples)
    assert volumes(population="shape.tsv", blood="late.tsv") == pytest.approx(VT, rel=0.005)


def test_a_blood_pool_scales_it_though_its_peak_is_blurred():
    pool = one_tissue(BLOOD, FRAMES, 0.0, 0.0, 1.0).numpy()
    pool[:8] *= 0.5
    files.write_image("pet.nii", files.series() + np.multiply.outer(LABELS == 0, pool))
    files.write_blood("shape.tsv", 17)
    given = {"tacs": None, "image": "pet.nii", "labels": "labels.nii", "blood_mask": "pool.nii"}
    files.write_image("pool.nii", LABELS == 0)
    assert volumes(population="shape.tsv", **given) == pytest.approx(VT, rel=0.005)


def test_dose_and_weight_scale_a_curve_in_suv():
    write_table("shape.tsv", {"time": BLOOD.time, "plasma [SUV]": BLOOD.plasma / 5})
    assert volumes(population="shape.tsv", dose=350, body_weight=70) == pytest.approx(VT, rel=0.005)


@pytest.mark.parametrize("asked", ["own", "auto"])
@pytest.mark.parametrize("model", FRACTIONS)
def test_a_model_finds_the_parent_fraction_between_its_samples(model, asked):
    fraction = FRACTIONS[model](MINUTES)
    columns = {"plasma": plasma(MINUTES) / fraction, "parent_fraction": sparse(fraction)}
    write_table("blood.tsv", {"time": 60 * MINUTES, **columns})
    blood, notices = read_blood("blood.tsv", parent_fraction=model if asked == "own" else asked)
    np.testing.assert_allclose(blood.plasma, BLOOD.plasma, rtol=1e-3)
    assert any(f"the {model} model" in notice for notice in notices)
    assert not np.allclose(read_blood("blood.tsv")[0].plasma, BLOOD.plasma, rtol=0.02)


@pytest.mark.parametrize("column", ["plasma", "plasma_ratio"])
def test_a_model_of_the_ratio_makes_plasma_of_whole_blood(column):
    ratio = 1.6 - 0.6 * np.exp(-0.08 * MINUTES)
    measured = sparse(plasma(MINUTES) if column == "plasma" else ratio)
    columns = {"whole_blood": plasma(MINUTES) / ratio, column: measured}
    write_table("blood.tsv", {"time": 60 * MINUTES, **columns})
    assert command("tacs=tacs.tsv blood=blood.tsv model=1tcm plasma_ratio=auto") == 0
    assert results().K1.tolist() == pytest.approx([0.3, 0.33, 0.33], rel=0.005)
    assert "The exponential model" in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize("given", [{"dispersion": 12}, {"dispersion": "auto", "delay": "auto"}])
def test_dispersion_is_taken_out(given):
    seconds = np.arange(0, 5500, 0.05)
    kernel = np.exp(-(seconds[:4000] + 0.025) / 12) * 0.05 / 12
    kept = np.r_[0:6000:20, 6000 : len(seconds) : 600]
    dispersed = np.convolve(plasma(seconds / 60), kernel)[kept]
    write_table("blood.tsv", {"time": seconds[kept], "plasma": dispersed})
    files.write("blood.json", {"DispersionCorrected": False, "DispersionConstant": 5})
    found = tr.fit("1tcm", tacs="tacs.tsv", blood="blood.tsv", vB=0, **given)
    assert found["K1"].tolist() == pytest.approx([0.3, 0.33, 0.33], rel=0.002)
    assert found.blood.plasma.max() == pytest.approx(float(BLOOD.plasma.max()), rel=0.01)
    assert found.blood.delay == pytest.approx(0, abs=0.5)


def test_suv_takes_its_dose_and_weight_from_the_options_or_the_files(tmp_path):
    late = np.mean(files.curves()["putamen"][-4:]) / (350 / 70)
    dose = {"InjectedRadioactivity": 350 / 37, "InjectedRadioactivityUnits": "mCi"}
    files.write_image("pet.nii", files.series(), BodyWeight=70, **dose)
    for given in ("tacs=tacs.tsv dose=350 body_weight=70", "image=pet.nii labels=labels.nii"):
        assert command(f"{given} model=suv model.t_star=4200 overwrite=true") == 0
        assert results().SUV.iloc[1] == pytest.approx(late, rel=1e-5)
    drug = {"RadiopharmaceuticalInformationSequence": image_files.drug(RadionuclideTotalDose=4e8)}
    values = [[1e4 * 0.5 ** (1200 / image_files.HALF_LIFE)] * 2]
    path = image_files.pet_series(tmp_path / "a", values, [1200], [300], PatientWeight=80, **drug)
    assert tr.fit("suv", image=path)["SUV"].mean() == pytest.approx(2, rel=0.001)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("tacs=tacs.tsv population=feng", "needs a scale"),
        ("tacs=tacs.tsv population=feng blood=blood.tsv scale_from=9000", "no samples of plasma"),
        ("tacs=tacs.tsv blood=blood.tsv parent_fraction=hill", "needs samples of the parent"),
        ("tacs=tacs.tsv blood=blood.tsv plasma_ratio=linear", "needs samples of whole blood"),
        ("tacs=tacs.tsv blood=blood.tsv parent_fraction=hil", "Did you mean hill"),
        ("tacs=tacs.tsv blood=blood.tsv dispersion=-3", "dispersion"),
        ("tacs=tacs.tsv blood=blood.tsv dispersion=auto", "needs a fixed blood volume"),
        ("tacs=tacs.tsv model=suv dose=300", "body_weight=KG"),
        ("image=pet.nii model=suv body_weight=70", "two doses"),
    ],
)
def test_bad_input_is_named(capsys, line, message):
    doses = {"InjectedRadioactivity": 7e5, "InjectedRadioactivityUnits": "Bq"}
    files.write_image("pet.nii", files.series(), RadionuclideTotalDose=7e8, **doses)
    assert command(line) == 1
    assert message in capsys.readouterr().err


def test_late_samples_in_suv_have_no_decay_since_the_injection_to_undo():
    write_table("shape.tsv", {"time": BLOOD.time, "plasma": BLOOD.plasma})
    write_table("late.tsv", {"time": 60 * LATE - 300, "plasma [SUV]": plasma(LATE)})
    Path("clock.json").write_text('{"InjectionStart": -300}')
    given = {"population": "shape.tsv", "blood": "late.tsv", "sidecar": "clock.json"}
    found = volumes(units="SUV", half_life=1222, **given)
    assert found == pytest.approx(volumes(units="SUV", half_life=1e9, **given), rel=1e-6)


def test_the_settings_keep_an_option_that_was_given_as_a_tuple():
    given = {"image": "pet.nii", "labels": "labels.nii", "blood": "blood.tsv"}
    assert tr.fit("logan", gtm_fwhm=(1, 1, 2), **given).settings["gtm_fwhm"] == [1, 1, 2]
