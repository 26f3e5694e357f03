"""DICOM images: their times, decay state, units and kinds."""

import shutil
from datetime import datetime

import numpy as np
import pydicom
import pytest
from pydicom.data import get_testdata_file
from pydicom.pixels import get_decoder

from tests.io.image_files import HALF_LIFE, drug, enhanced_pet, item, pet_series, save_dicom, stamp
from tests.support import shared_data
from torchrecon import InputError
from torchrecon.io import read_image
from torchrecon.io.dicom import pixels
from torchrecon.io.scans.exam_files import dose_in

START, DURATION = np.array([1200, 1500, 1800]), np.full(3, 300)
ACTIVITY = np.array([[10.0, 20], [30, 40], [50, 60]])  # corrected to the injection
RATE = np.log(2) / HALF_LIFE


def left(start, duration=300):
    """The mean share of the activity that is left in a frame, by numerical integration."""
    return np.exp(-RATE * (np.asarray(start)[..., None] + np.linspace(0, duration, 9999))).mean(-1)


def at_injection(path):
    return read_image(path).at_injection().data[..., 0, 0]


def test_the_reference_objects_give_one_activity_at_the_injection():
    names = "0_0", "2_5", "3_1", "3_4"
    volumes = [read_image(shared_data(f"pet-dicom-suv/DRO_{name}")) for name in names]
    right = volumes[0].data * 2 ** (3600 / 6586.2)
    assert volumes[1].data.max() == volumes[0].data.max() == 14400
    for volume in volumes:
        # They are stored as whole numbers, and only 3_4 fills the outermost slices.
        np.testing.assert_allclose(volume.at_injection().data[1:-1], right[1:-1], atol=1.6)


LATER = {"SeriesTime": "150000"}


@pytest.mark.parametrize(
    ("reference", "attributes", "each"),
    [
        (1200, {}, None),
        (0, {"DecayCorrection": "ADMIN"}, None),
        (1200, LATER, None),
        (1100, {"SeriesTime": stamp(1100, "%H%M%S")}, None),
        (900, {"Manufacturer": "SIEMENS", "private": [(0x00711022, "DT", stamp(900))]}, None),
        (900, {"Manufacturer": "GE", "private": [(0x0009100D, "UN", stamp(900).encode())]}, None),
        (900, LATER, lambda f, _: {"FrameReferenceTime": 1000 * (START[f] - 900 + 147.9)}),
        (
            900,
            LATER | {"Manufacturer": "GE MEDICAL SYSTEMS"},
            lambda f, _: {"FrameReferenceTime": 1000 * int(START[f] - 900)},
        ),
        (
            1200,
            {"SeriesTime": stamp(600, "%H%M%S")},
            lambda f, _: {"DecayFactor": f"{1 / left(START[f] - 1200):.6f}"},
        ),
        (START[:, None], {}, lambda *_: {"DecayFactor": f"{1 / left(0):.6f}"}),
    ],
)
def test_the_reference_time_is_found_where_each_maker_puts_it(
    tmp_path, reference, attributes, each
):
    stored = ACTIVITY * np.exp(-RATE * reference)
    path = pet_series(tmp_path / "a", stored, START, DURATION, each=each, **attributes)
    np.testing.assert_allclose(at_injection(path), ACTIVITY, rtol=1e-3)
    assert read_image(path).frame_start.tolist() == START.tolist()


@pytest.mark.parametrize("orientation", [[1, 0, 0, 0, 1, 0], [-1, 0, 0, 0, 1, 0]])
def test_each_bed_keeps_its_times_and_is_corrected_by_them(tmp_path, orientation):
    start = START[:, None] + [0, 140]
    more = {"DecayCorrection": "NONE", "ImageOrientationPatient": orientation}
    path = pet_series(tmp_path / "a", ACTIVITY * left(start, 100), start, [100] * 3, **more)
    assert read_image(path).slice_start.tolist() == start.tolist()
    np.testing.assert_allclose(at_injection(path), ACTIVITY, rtol=1e-4)


@pytest.mark.parametrize(
    "attributes",
    [
        {"injection": datetime(2026, 1, 1, 23, 50)},
        {"injection": datetime(2026, 1, 1, 23, 35)},
        {"injection": datetime(2026, 1, 1, 23, 35), "AcquisitionDate": None},
        {"injection": datetime(2026, 1, 1, 23, 35), "AcquisitionDate": None, "SeriesDate": None},
        {
            "RadiopharmaceuticalInformationSequence": drug(
                RadiopharmaceuticalStartDateTime="19990101100000"
            )
        },
        {
            "TimezoneOffsetFromUTC": "+0100",
            "RadiopharmaceuticalInformationSequence": drug(
                RadiopharmaceuticalStartDateTime="20260101090000+0000"
            ),
        },
        {
            "AcquisitionTime": stamp(1200, "%H%M%S"),
            "each": lambda f, _: {"FrameReferenceTime": 1000 * (300 * f + 150)},
        },
    ],
)
def test_times_count_from_the_injection_whatever_the_calendar_says(tmp_path, attributes):
    volume = read_image(pet_series(tmp_path / "a", ACTIVITY, START, DURATION, **attributes))
    assert volume.frame_start.tolist() == START.tolist()
    assert (volume.decay.injection, volume.decay.reference) == (0, 1200)
    np.testing.assert_allclose(volume.data[..., 0, 0], ACTIVITY, rtol=1e-6)


def test_an_injection_time_that_cannot_be_true_is_not_used(tmp_path):
    blank = {"RadiopharmaceuticalInformationSequence": drug(RadiopharmaceuticalStartTime="000000")}
    volume = read_image(pet_series(tmp_path / "a", ACTIVITY, START, DURATION, **blank))
    assert (volume.decay.injection, volume.frame_start[0]) == (None, 0)
    assert "cannot be true" in volume.notices[0]
    with pytest.raises(InputError, match="injection time"):
        volume.at_injection()


@pytest.mark.parametrize(
    ("attributes", "per_becquerel"),
    [
        ({"Units": "CNTS", "private": [(0x70531009, "DS", "0.5")]}, 2 * np.exp(-RATE * 1200)),
        ({"Units": "CNTS", "private": [(0x70531000, "UN", b"0.01")]}, 100 * 80e3 / 4e8),
        ({"Units": "GML"}, 80e3 / 4e8),
        ({"Units": "GML", "SUVType": "LBMJAMES128", "PatientSex": "M"}, 62.716e3 / 4e8),
        ({"Units": "GML", "SUVType": "IBW", "PatientSex": "F"}, 70.98e3 / 4e8),
        ({"Units": "CM2ML"}, 19964 / 4e8),
    ],
)
def test_counts_and_suv_become_activity(tmp_path, attributes, per_becquerel):
    patient = {"PatientWeight": 80, "PatientSize": 1.8, "Manufacturer": "Philips"}
    patient["RadiopharmaceuticalInformationSequence"] = drug(RadionuclideTotalDose=4e8)
    stored = ACTIVITY * per_becquerel
    path = pet_series(tmp_path / "a", stored, START, DURATION, **patient, **attributes)
    np.testing.assert_allclose(at_injection(path), ACTIVITY, rtol=1e-4)
    assert read_image(path).at_injection().units == "Bq/mL"


@pytest.mark.parametrize(
    ("modality", "stated", "becquerels"),
    [("PT", 4e8, 4e8), ("PT", 5e4, 5e4), ("PT", 400, 4e8), ("NM", 15e3, 15e9), ("NM", 4e8, 4e8)],
)
def test_a_dose_is_in_becquerels_however_it_is_stated(tmp_path, modality, stated, becquerels):
    tracer = {"RadiopharmaceuticalInformationSequence": drug(RadionuclideTotalDose=stated)}
    path = save_dicom(tmp_path / "a.dcm", np.ones((2, 2)), Modality=modality, **tracer)
    assert dose_in(path) == becquerels


def test_corrections_and_identity_are_kept(tmp_path):
    more = {"Units": "PROPCPS", "CorrectedImage": ["DECY", "SCAT"], "FrameOfReferenceUID": "1.9"}
    volume = read_image(pet_series(tmp_path / "a", ACTIVITY, START, DURATION, **more))
    states = [volume.applied[name] for name in ("calibration", "attenuation", "scatter")]
    assert states == ["not applied", "not applied", "applied"]
    assert volume.with_map(volume.data[0]).identity["FrameOfReferenceUID"] == "1.9"


@pytest.mark.parametrize("reference", [None, 900])
def test_enhanced_pet(tmp_path, reference):
    share = left(START)[:, None] if reference is None else np.exp(-RATE * reference)
    path = enhanced_pet(tmp_path / "a.dcm", ACTIVITY * share, START, DURATION, reference)
    np.testing.assert_allclose(at_injection(path), ACTIVITY, rtol=1e-4)
    volume = read_image(tmp_path)
    assert (volume.voxel_size, volume.units) == ((3, 2, 2), "Bq/mL")
    assert volume.frame_start.tolist() == START.tolist()


def test_gates_are_not_frames(tmp_path):
    same = ACTIVITY, [1200] * 3, DURATION
    by_trigger = {"SeriesType": None, "each": lambda f, _: {"TriggerTime": 100 * f}}
    for path in (
        pet_series(tmp_path / "a", *same, SeriesType=["GATED", "IMAGE"]),
        pet_series(tmp_path / "b", *same, **by_trigger),
        enhanced_pet(tmp_path / "c.dcm", *same, 1200, phases=[0.0, 33.0, 66.0]),
    ):
        volume = read_image(path)
        assert volume.gated and volume.frame_start is None and "gated" in volume.notices[-1]
        np.testing.assert_allclose(volume.data[..., 0, 0], ACTIVITY, rtol=1e-6)


def test_a_folder_with_one_nm_volume(tmp_path):
    data = np.arange(24).reshape(2, 3, 4)
    place = item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0], ImagePositionPatient=[1, 2, 3])
    for uid, kind in (("1.1", "RECON TOMO"), ("1.2", "TOMO")):
        save_dicom(
            tmp_path / f"{uid}.dcm",
            data,
            Modality="NM",
            ImageType=["ORIGINAL", "PRIMARY", kind, "EMISSION"],
            SeriesInstanceUID=uid,
            PatientID="x",
            PixelSpacing=[2, 2],
            SpacingBetweenSlices=-4,
            DetectorInformationSequence=[place],
        )
        volume = read_image(tmp_path)
        assert np.array_equal(volume.data, data[::-1]) and volume.identity["PatientID"] == "x"
        assert (volume.grid_affine @ [0, 0, 0, 1]).tolist() == [-1, -2, -1, 1]


def sample(name, folder):
    """One of the files that come with pydicom, alone in a folder."""
    (folder / name).mkdir()
    return shutil.copy(get_testdata_file(name, download=False), folder / name)


@pytest.mark.parametrize("kind", ["jpeg_ls_lossless", "jp2klossless", "RLE", "bigendian"])
def test_a_compressed_file_reads_as_the_plain_one(tmp_path, kind):
    plain = read_image(sample("MR_small.dcm", tmp_path))
    assert np.array_equal(read_image(sample(f"MR_small_{kind}.dcm", tmp_path)).data, plain.data)


def test_a_missing_decoder_is_named_and_not_called_damage(tmp_path, monkeypatch):
    path = sample("MR_small_jpeg_ls_lossless.dcm", tmp_path)
    monkeypatch.setattr(get_decoder(pydicom.uid.JPEGLSLossless), "_available", {})
    monkeypatch.setattr(pixels, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"JPEG-LS.*torchrecon\[compressed\]") as error:
        read_image(path)
    assert "damaged" not in str(error.value)
