"""A series is fitted in the unit of the blood, or the fit says why it cannot be."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchrecon as tr
from tests.io import image_files as files
from tests.io.image_files import HALF_LIFE, pet_series
from tests.workflows.fitting.series import (
    AT_START,
    BLOOD,
    DECAYING,
    DURATION,
    KI,
    START,
    influx,
    planes,
    tissue,
)
from torchrecon.io import read_image, save_result
from torchrecon.io.images.bids import write_images


def test_suv_is_fitted_with_blood_in_becquerels(tmp_path):
    more = {"RadiopharmaceuticalInformationSequence": files.drug(RadionuclideTotalDose=4e8)}
    values = tissue() * 80e3 / 4e8
    path = pet_series(
        tmp_path / "a", values, START, DURATION, Units="GML", PatientWeight=80, **more
    )
    assert influx(path) == pytest.approx(KI, rel=0.005)


def reconstruction(folder, values, **fields):
    """Store an image as that of a scan with these fields."""
    times = {"frame_start": START, "frame_duration": DURATION}
    study = tr.Study(counts=torch.ones(8, 2, 3, 2), bin_size=2.0, **times, **fields)
    result = replace(tr.solvers.MLEM(1)(study), image=torch.from_numpy(planes(values)).float())
    save_result(result, study, folder / "result.h5")
    write_images(folder, study, result, {"name": "mlem"})
    assert tr.io.load_result(folder / "result.h5").applied == result.applied == study.applied


@pytest.mark.parametrize("name", ["result.h5", "image.nii.gz"])
def test_raw_counts_are_known_to_be_uncalibrated_and_decaying(tmp_path, name):
    reconstruction(tmp_path, 1e-6 * DECAYING)
    for advice in ({}, {"units": "Bq/mL", "blood_units": "Bq/mL"}):
        with pytest.raises(tr.InputError, match=r"not calibrated\. .*calibration=NUMBER"):
            influx(tmp_path / name, **advice)
    found = tr.fit("patlak", image=tmp_path / name, blood=BLOOD, calibration=1e6)
    assert "did not correct for decay" in found.notices[0]
    cured = influx(tmp_path / name, calibration=1e6, half_life=HALF_LIFE)
    assert cured == pytest.approx(KI, rel=0.005)


@pytest.mark.parametrize("name", ["result.h5", "image.nii.gz"])
def test_a_result_that_is_corrected_is_not_corrected_twice(tmp_path, name):
    reconstruction(tmp_path, tissue(), half_life=HALF_LIFE, units="Bq/mL")
    assert read_image(tmp_path / name).decay.half_life == HALF_LIFE
    assert influx(tmp_path / name, half_life=HALF_LIFE) == pytest.approx(KI, rel=0.005)


def test_a_series_in_counts_names_its_calibration(tmp_path):
    path = pet_series(tmp_path / "a", AT_START / 7, START, DURATION, Units="PROPCPS")
    with pytest.raises(tr.InputError, match="not calibrated: it is in PROPCPS"):
        influx(path)
    assert influx(path, calibration=7) == pytest.approx(KI, rel=0.005)


def test_factors_of_attenuation_alone_do_not_pass_for_a_calibration(tmp_path):
    reconstruction(tmp_path, 1e-6 * DECAYING, factors=torch.tensor([0.3, 0.5]))
    for advice in ({}, {"units": "Bq/mL", "blood_units": "Bq/mL"}):
        with pytest.raises(tr.InputError, match=r"not to be calibrated\. .*calibration=NUMBER"):
            influx(tmp_path, **advice)
    assert influx(tmp_path, calibration=1e6, half_life=HALF_LIFE) == pytest.approx(KI, rel=0.005)


@pytest.mark.parametrize("late", [{"frame_start": START}, {}])
def test_the_readmes_way_from_raw_counts_gives_the_true_influx(tmp_path, late):
    bins = 6.0 * (np.arange(25) - 12)
    chords = np.tile(2 * np.sqrt((60**2 - bins**2).clip(0)), (24, 1))
    counts = (DECAYING[:, 0] * DURATION / 3e4)[:, None, None] * chords
    np.savez(tmp_path / "scan.npz", counts=counts, frame_duration=DURATION, **late)
    study = tr.load(tmp_path / "scan.npz", bin_size=6.0, half_life=HALF_LIFE)
    save_result(tr.solvers.OSEM()(study), study, tmp_path / "result.h5")
    labels = np.pad(np.ones((1, 9, 9)), ((0, 0), (8, 8), (8, 8)))
    options = {"labels": labels, "calibration": 3e4, "scan_start": None if late else 1200}
    found = tr.fit("patlak", image=tmp_path, blood=BLOOD, **options)
    assert float(found["Ki"]) == pytest.approx(KI[0], rel=0.02)
