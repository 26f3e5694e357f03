"""A CT becomes the attenuation map."""

import json

import nibabel
import numpy as np
import pytest

import torchrecon as tr
from tests.io.patient import CENTRE, FRAME, ct_series, grid, hounsfield_at, mu_at, nifti, sampled
from tests.support import shared_data
from torchrecon.physics.hounsfield import attenuation_of

SHAPE, STEPS = (36, 30, 8), (8, 8, 10)
DEPTHS = np.arange(-66, 67, 4.0)
EXPECTED = sampled(mu_at, SHAPE, grid(SHAPE, STEPS), 4).T
SCAN = {"counts": np.ones((1, 8, 6, 36)), "bin_size": 8, "slice_thickness": 10}
SCAN |= {"image_shape": (30, 36), "pixel_size": 8}


@pytest.fixture
def load(tmp_path):
    np.savez(tmp_path / "scan.npz", **SCAN)
    return lambda **more: tr.load(tmp_path / "scan.npz", **{"patient_origin": CENTRE} | more)


def told(study):
    return " ".join(study.notices)


def error_of(study):
    return np.linalg.norm(study.mu_map.numpy() - EXPECTED) / np.linalg.norm(EXPECTED)


def small_ct(path, function=hounsfield_at, shape=(50, 40, 20), middle=CENTRE):
    return nifti(path, function, shape, grid(shape, (5, 5, 5), middle))


@pytest.mark.parametrize(
    ("kvp", "slope", "intercept"),
    [(80, 3.64, 6.26), (100, 4.43, 5.44), (110, 4.92, 4.88), (120, 5.1, 4.71), (140, 5.64, 4.08)],
)
def test_the_scaling_at_511_kev_is_the_published_one(kvp, slope, intercept):
    found = attenuation_of(np.array([[-3024, np.nan, -700, 0, 1000]]), 511, kvp)[0]
    per_cm = [0, 0, 300 * 9.6e-5, 0.096, 2000 * slope * 1e-5 + intercept * 1e-2]
    assert 10 * found == pytest.approx(per_cm, rel=2e-3)


def test_near_the_cts_own_energy_the_scaling_is_the_definition_of_the_unit():
    water, bone = attenuation_of(np.array([[0.0, 1000]]), 75, 120)[0]
    assert bone / water == pytest.approx(2, rel=0.03)
    assert attenuation_of(np.zeros((1, 1)), 140.5, 120) == pytest.approx(0.0154, rel=0.01)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "from 120 kVp"),
        ({"tilt": 15}, "resampled"),
        ({"tilt": -10, "depths": [*range(-70, 0, 2), *range(0, 71, 5)]}, "to 4.9"),
        ({"depths": np.delete(DEPTHS, 16)}, "4 to 8 mm apart"),
        ({"depths": [*DEPTHS, DEPTHS[5]]}, "1 places have several"),
        ({"each": lambda i: {"RescaleSlope": 0.5 + i % 3, "RescaleIntercept": -1100 - i}}, "kVp"),
        ({"ContrastBolusAgent": "Iodine"}, "contrast agent"),
    ],
)
def test_a_dicom_series_gives_the_patients_attenuation(tmp_path, load, options, words):
    study = load(ct=ct_series(tmp_path / "ct", **{"depths": DEPTHS} | options))
    assert error_of(study) < 0.05
    assert float(study.mu_map.sum()) == pytest.approx(EXPECTED.sum(), rel=0.005)
    assert words in told(study)
    assert "does not cover" not in told(study)
    assert "not resampled" not in told(study)
    assert study.frame_of_reference == FRAME


@pytest.mark.parametrize(
    ("padding", "tags"),
    [
        (63536, {"PixelPaddingValue": -2000}),
        (3000, {"PixelPaddingValue": 2990, "PixelPaddingRangeLimit": 3010}),
        (1024, {"PixelPaddingValue": 1024}),  # that of water, which must stay within the body
    ],
)
def test_padding_is_not_tissue(tmp_path, load, padding, tags):
    beyond = np.hypot(*np.indices((72, 72)) - 35.5) > 35.5
    numbers = {"PixelPaddingValue": 0x280120, "PixelPaddingRangeLimit": 0x280121}
    private = [(numbers[k], "SS" if v < 0 else "US", v) for k, v in tags.items()]
    ct = ct_series(
        tmp_path / "ct", DEPTHS, edit=lambda x: np.where(beyond, padding, x), private=private
    )
    assert error_of(load(ct=ct)) < 0.05


def test_the_voltage_comes_from_the_option_the_file_or_its_sidecar(tmp_path, load):
    def bone(**options):
        study = load(**options)
        return float(study.mu_map.max()), told(study)

    at_80, at_140 = (pytest.approx(mu, rel=0.002) for mu in (0.013176, 0.014796))
    series = ct_series(tmp_path / "ct", DEPTHS[::2], size=36, pixel=7.2, KVP=80)
    assert (bone(ct=series)[0], bone(ct=series, ct_kvp=140)[0]) == (at_80, at_140)
    assert "No ct_kvp was given" in bone(ct=small_ct(tmp_path / "ct.nii"))[1]
    (tmp_path / "ct.json").write_text(json.dumps({"KVP": 70}))
    value, words = bone(ct=tmp_path / "ct.nii")
    assert (value, "70 kVp, but" in words) == (at_80, True)
    with pytest.raises(tr.InputError, match="in kV"):
        load(ct=series, ct_kvp=120000)


def test_the_ct_is_found_among_the_series_of_a_folder(tmp_path, load):
    def series(uid, depths=DEPTHS[::3], **more):
        ct_series(tmp_path / "all", depths, size=36, pixel=7.2, SeriesInstanceUID=uid, **more)

    series("1.1", KVP=100)
    series("1.2", [0], ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    series("1.3", Modality="PT")
    assert "100 kVp" in told(load(ct=tmp_path / "all"))
    series("1.4", KVP=140, FrameOfReferenceUID="9.9", SeriesDescription="Later")
    assert "140 kVp" in told(load(ct=tmp_path / "all", frame_of_reference="9.9"))
    with pytest.raises(tr.InputError, match=r"Later.*Give a file of one"):
        load(ct=tmp_path / "all")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda hu: hu + 1024, "subtract 1024"),
        (lambda hu: np.where(hu > -1000, hu + 1024, -2000), "subtract 1024"),
        (lambda hu: (hu + 1000) * 9.6e-6, "study.mu_map"),
        (lambda hu: hu.clip(-160, 240), "display window"),
        (lambda hu: hu * 0 - 1000, "nothing denser"),
    ],
)
def test_what_is_not_in_hounsfield_units_is_refused(tmp_path, load, change, words):
    with pytest.raises(tr.InputError, match=words):
        load(ct=small_ct(tmp_path / "ct.nii", lambda points: change(hounsfield_at(points))))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"Modality": "MR"}, "Modality MR"),
        ({"RescaleIntercept": None}, "subtract 1024"),
        ({"depths": [-60, -56, 40, 44]}, "gap of 96 mm"),
        ({"depths": [0, 0, 4, 4], "each": lambda i: {"InstanceNumber": i + 1}}, "2 frames"),
    ],
)
def test_a_series_that_is_no_whole_ct_is_refused(tmp_path, load, options, words):
    with pytest.raises(tr.InputError, match=words):
        load(ct=ct_series(tmp_path / "ct", **{"depths": DEPTHS[:4]} | options))


def test_a_ct_that_does_not_cover_the_scan_is_told(tmp_path, load):
    path = tmp_path / "ct.nii"
    assert "slices 2 to 5 of 0 to 7" in told(load(ct=small_ct(path, shape=(50, 40, 8))))
    assert "cut off at the side" in told(load(ct=small_ct(path, shape=(36, 40, 20))))
    assert "lies beside the image grid" in told(load(ct=small_ct(path), image_shape=(30, 20)))
    with pytest.raises(tr.InputError, match=r"\[12,-150,800\].*study.patient_origin"):
        load(ct=path, patient_origin=None)
    assert load(ct=path, patient_origin=path).patient_origin == pytest.approx(CENTRE)


def test_coordinates_that_may_not_be_the_scans_are_told(tmp_path, load):
    ct = ct_series(tmp_path / "ct", DEPTHS[::3], size=36, pixel=7.2, PatientPosition="FFS")
    assert "another FrameOfReferenceUID" in told(load(ct=ct, frame_of_reference="7.7"))
    assert "study.patient_position=FFS" in told(load(ct=ct))
    assert "FFS, but in the scan HFS" in told(load(ct=ct, patient_position="HFS"))


def test_a_ct_may_be_an_array_and_replaces_the_scans_map(tmp_path):
    water = np.pad(np.zeros((8, 20, 26)), [(0, 0), (5, 5), (5, 5)], constant_values=-1000)
    np.savez(tmp_path / "scan.npz", **SCAN, mu_map=EXPECTED, hu=water)
    for ct in (water, "hu"):
        study = tr.load(tmp_path / "scan.npz", ct=ct, mu_unit="1/mm")
        assert study.mu_map.numpy() == pytest.approx(0.0096 * (water == 0), rel=1e-3)
        assert "replaces the scan's own" in told(study)
    with pytest.raises(tr.InputError, match="Leave one out"):
        tr.load(tmp_path / "scan.npz", ct=water, mu_map=EXPECTED)
    with pytest.raises(tr.InputError, match=r"study\.photopeak"):
        tr.reconstruct(
            tr.Study(
                counts=np.ones((6, 8, 36)), modality="spect", bin_size=8, image_shape=(30, 36)
            ),
            reading={"ct": water},
        )


def test_a_real_ct_gives_its_organs_their_attenuation(tmp_path):
    ct, organs = (
        shared_data("ct") / f"example_{name}.nii.gz" for name in ("ct", "seg_fast_force_split")
    )
    np.savez(tmp_path / "scan.npz", counts=np.ones((1, 20, 4, 80)), bin_size=6.0)
    study = tr.load(tmp_path / "scan.npz", ct=ct, labels=organs, patient_origin=ct, pixel_size=6)
    values, labels = (nibabel.load(each).get_fdata() for each in (ct, organs))
    liver = 9.6e-6 * (1000 + np.median(values[labels == 5]))
    assert float(study.mu_map[study.labels == 5].median()) == pytest.approx(liver, rel=0.01)
    assert "rescale" not in told(study)
