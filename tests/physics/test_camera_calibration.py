"""A camera's collimator, sensitivity and place in the patient."""

import math

import numpy as np
import pytest
import torch

from tests.io.test_spect_dialects import SIMIND, camera, interfile, told
from torchrecon import InputError, Study, load, save, solvers
from torchrecon.geometry.grid import centred_positions

LEHR = {"hole_diameter": 1.11, "hole_length": 24.05, "intrinsic_resolution": 3.8, "photopeak": 140}
BIN_FWHM = 2.355 / math.sqrt(12)
MEDIUM = {"hole_diameter": 2.94, "hole_length": 40.64, "photopeak": 208}


def point_fwhm(distance, **collimator):
    """The FWHM of a point on the axis, from its second moment."""
    shape = {"bin_size": 1.0, "pixel_size": 1.0, "image_shape": (3, 3), "angles": [0.0]}
    study = Study(
        counts=torch.ones(1, 1, 81), modality="spect", radius=distance, **shape, **collimator
    )
    point = torch.zeros(1, 3, 3)
    point[0, 1, 1] = 1
    profile = study.projector(point)[0, 0].double()
    return 2.355 * (profile @ centred_positions(81, 1.0) ** 2 / profile.sum()).sqrt().item()


def test_hole_sizes_give_a_peers_resolution():
    # PyTomography 3.4 gives 6.988 mm at 10 cm for SY-LEHR, without the width of a bin.
    assert point_fwhm(100, **LEHR) == pytest.approx(math.hypot(6.988, BIN_FWHM), rel=0.005)


@pytest.mark.parametrize("distance", [10, 150, 300])
def test_penetration_shortens_the_holes(distance):
    length = 40.64 - 2 / 1.04  # lead attenuates 1.04 a mm at 208 keV
    right = math.hypot(2.94 * (length + distance) / length, 3.8 * math.sqrt(140 / 208))
    assert point_fwhm(distance, **MEDIUM) == pytest.approx(math.hypot(right, BIN_FWHM), rel=0.01)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"photopeak": None}, "needs photopeak"),
        ({"hole_length": None}, "needs hole_length"),
        ({"blur": (0.02, 1)}, "Remove them"),
        ({"hole_length": 2.4}, "do not collimate"),
        ({"photopeak": 0.14}, "from 20 to 600 keV"),
    ],
)
def test_a_collimator_that_cannot_be_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        point_fwhm(100, **LEHR | changes)


@pytest.mark.parametrize(
    "changes", [(), ("V7.0.1", "V8.0", "0.360", "3.6", "0.150", "1.5", "3.500", "35")]
)
def test_a_files_collimator_is_used_when_asked_for(tmp_path, changes):
    path = interfile(tmp_path, SIMIND, changes=changes)
    plain, blurred = load(path), load(path, blur="auto")
    assert told(plain, "study.blur=auto")
    assert (plain.applied["resolution"], blurred.applied["resolution"]) == (
        "not applied",
        "applied",
    )
    sizes = blurred.hole_diameter, blurred.hole_length, blurred.intrinsic_resolution
    assert (*sizes, blurred.photopeak) == pytest.approx((1.5, 35, 3.6, 140.5))
    assert load(path, blur=(0.02, 1)).projector.blur == (0.02, 1)
    assert blurred.replace(blur=None).applied["resolution"] == "not applied"
    with pytest.raises(InputError, match="hole_diameter"):
        load(camera(tmp_path), blur="auto")


@pytest.mark.parametrize("method", ["fbp", "osem"])
@pytest.mark.parametrize(("units", "right"), [(None, 50_000), ("kBq/mL", 50)])
def test_the_sensitivity_gives_the_concentration(method, units, right):
    # A rod of 50 kBq/mL and 60 mm radius in air, seen for 20 s a view at 90 counts/s for each MBq.
    chords = 2 * (60**2 - centred_positions(41, 4.0) ** 2).clamp_min(0).sqrt()
    megabecquerels = 0.05 * (chords * 4 * 5) / 1000
    counts = (90 * 20 * megabecquerels).expand(32, 2, 41)
    sizes = {"bin_size": 4.0, "row_size": 5.0, "view_duration": 20, "units": units}
    study = Study(counts=counts, modality="spect", camera_sensitivity=90, **sizes)
    image = solvers.create(method)(study).image
    assert image[0, :, 14:27, 14:27].mean().item() == pytest.approx(right, rel=0.02)
    assert (study.units, study.applied["calibration"]) == (units or "Bq/mL", "applied")


def test_a_pinhole_counts_a_point_at_the_centre_as_its_sensitivity_says():
    pinhole = {"radius": 80, "pinhole_distance": 30, "pinhole_diameter": 1, "bin_size": 1.0}
    grid = {"image_shape": (9, 9), "slices": 9, "pixel_size": 0.5}
    study = Study(
        counts=torch.ones(4, 21, 21), modality="spect", camera_sensitivity=70, **pinhole, **grid
    )
    one_megabecquerel = torch.zeros(1, 9, 9, 9)
    one_megabecquerel[0, 4, 4, 4] = 1e6 / 0.05**3
    np.testing.assert_allclose(study.model.mean(one_megabecquerel).sum((2, 3)), 70, rtol=0.02)


@pytest.mark.parametrize(
    ("maker", "corner", "cosines", "origin"),
    [
        ("", (15, 20, 100), [-1, 0, 0, 0, 0, -1], (10, 20, 96)),
        ("", (5, 20, 92), [1, 0, 0, 0, 0, 1], (10, 20, 96)),
        ("SIEMENS NM", (0, 0, 100), [-1, 0, 0, 0, 0, -1], (0, -150, 96)),
        ("GE MEDICAL SYSTEMS", (-5, -5, 100), [1, 0, 0, 0, 0, -1], (0, 0, 96)),
    ],
)
def test_the_place_in_the_patient_is_kept(tmp_path, maker, corner, cosines, origin):
    head = {"ImagePositionPatient": list(corner), "ImageOrientationPatient": cosines}
    known = {
        "Manufacturer": maker,
        "FrameOfReferenceUID": "1.2.3",
        "rotations": [{"TableHeight": 150}],
    }
    save(load(camera(tmp_path, detectors=[head], **known)), tmp_path / "scan.h5")
    study = load(tmp_path / "scan.h5")
    assert (tuple(study.patient_origin.tolist()), study.frame_of_reference) == (origin, "1.2.3")


def test_what_the_camera_has_corrected_counts_as_applied(tmp_path):
    from_dicom = load(camera(tmp_path, CorrectedImage=["UNIF", "DECY"]))
    from_interfile = load(interfile(tmp_path, "flood corrected := Y\ndecay corrected := Y\n"))
    for study in (from_dicom, from_interfile):
        done = [name for name, status in study.applied.items() if status == "applied"]
        assert done == ["normalisation", "decay"]
