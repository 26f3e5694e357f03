"""A fit of a series is right however its file corrects for decay."""

from dataclasses import replace

import numpy as np
import pytest

import torchrecon as tr
from tests.io import image_files as files
from tests.io.image_files import HALF_LIFE, pet_series
from tests.workflows.fitting.series import (
    AT_START,
    BLOOD,
    DURATION,
    FRAMES,
    KI,
    START,
    influx,
    nifti,
    planes,
    tissue,
)
from torchrecon.io import read_image


def test_a_series_that_is_not_corrected_gives_the_true_volume(tmp_path):
    duration = np.repeat([30, 120, 300], [6, 6, 9])
    start = duration.cumsum() - duration
    values = 6 * tissue(start, duration, 0.05, HALF_LIFE)
    path = pet_series(tmp_path / "a", values, start, duration, DecayCorrection="NONE")
    found = tr.fit("1tcm", image=path, blood=BLOOD)
    assert found.maps["VT"].data[:, 0, 0] == pytest.approx([6, 2.4], rel=0.005)


def decay_factors(reference, start=START):
    """What a scanner multiplies each frame by, from the mean of the decay over its seconds."""
    left = [np.mean(0.5 ** ((a + np.arange(0.5, 300) - reference) / HALF_LIFE)) for a in start]
    return (1 / np.array(left)).round(4).tolist()


@pytest.mark.parametrize(
    "sidecar",
    [
        {"DecayCorrection": "START"},
        {"ImageDecayCorrected": True, "TracerRadionuclide": "¹¹C", "Units": "becquerel/millilitre"},
        {"ImageDecayCorrectionTime": 0, "SeriesTime": "10:05:00", "TimeZero": "10:20:00"},
    ],
)
def test_a_sidecars_decay_factors_show_that_its_series_began_earlier(tmp_path, sidecar):
    values = tissue() * 0.5 ** (300 / HALF_LIFE)
    path = nifti(tmp_path, values, InjectionStart=-1200, DecayFactor=decay_factors(300), **sidecar)
    assert influx(path) == pytest.approx(KI, rel=0.005)


@pytest.mark.parametrize(("reference", "told"), [(1200, False), (0, True)])
def test_decay_factors_that_contradict_a_sidecar_are_pointed_out(tmp_path, reference, told):
    stated = {"ImageDecayCorrectionTime": 0, "DecayCorrectionFactor": decay_factors(reference)}
    image = read_image(nifti(tmp_path, AT_START, InjectionStart=-1200, **stated))
    assert any("decay factors" in each for each in image.notices) == told
    assert influx(image) == pytest.approx(KI, rel=0.005)


def test_decay_factors_show_that_start_means_the_injection(tmp_path):
    factors = decay_factors(0)
    path = pet_series(
        tmp_path / "a", tissue(), START, DURATION, each=lambda f, _: {"DecayFactor": factors[f]}
    )
    assert influx(path) == pytest.approx(KI, rel=0.005)


def test_a_series_without_times_does_not_pass_as_corrected_to_the_injection(tmp_path):
    drug = files.drug(RadiopharmaceuticalStartTime=None)
    more = {"ActualFrameDuration": None, "RadiopharmaceuticalInformationSequence": drug}
    path = pet_series(tmp_path / "a", AT_START, START, DURATION, **more)
    found = tr.fit("patlak", image=path, blood=BLOOD, frames=FRAMES)
    assert any("do not say to which time" in each for each in found.notices)


def test_a_sidecar_gives_the_decay_state_of_an_image_that_has_its_own_times(tmp_path):
    keys = "number of time frames := 8\nimage duration (sec) := 300\n"
    path = files.interfile_image(tmp_path / "a.hv", planes(AT_START), keys)
    nifti(
        tmp_path,
        AT_START,
        FrameTimesStart=START.tolist(),
        InjectionStart=0,
        DecayCorrection="START",
    )
    for image in (path, read_image(path)):
        assert influx(image) == pytest.approx(KI, rel=0.005)


@pytest.mark.parametrize("unit", ["Bq/mL", "g/ml"])
@pytest.mark.parametrize("zero", [0, 1200])
def test_suv_in_a_sidecar_is_not_corrected_for_decay_again(tmp_path, unit, zero):
    dose = {"InjectedRadioactivity": 400, "InjectedRadioactivityUnits": "MBq", "BodyWeight": 80}
    times = {"InjectionStart": -1200, "ImageDecayCorrectionTime": 0}
    path = nifti(tmp_path, tissue() / 5000, Units="SUV", **dose, **times)
    scale = 0.5 ** (zero / HALF_LIFE) if unit == "Bq/mL" else 1 / 5000
    blood = replace(BLOOD.scaled(scale), time=BLOOD.time - zero, units=unit)
    for image in (path, read_image(path)):
        assert influx(image, blood) == pytest.approx(KI, rel=0.005)


@pytest.mark.parametrize(
    "attributes",
    [
        {"SeriesDate": "20260102", "SeriesTime": "090000"},
        {
            "RadiopharmaceuticalInformationSequence": files.drug(
                RadionuclideHalfLife=None,
                RadionuclideCodeSequence=[files.item(CodeMeaning="C^11^[^11^Carbon]")],
            )
        },
    ],
)
def test_a_series_saved_the_next_morning_or_with_only_a_nuclides_name(tmp_path, attributes):
    path = pet_series(tmp_path / "a", AT_START, START, DURATION, **attributes)
    assert influx(path) == pytest.approx(KI, rel=0.005)
