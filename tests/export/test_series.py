"""What a DICOM series says, and that our own readers get the reconstruction back from it."""

import numpy as np
import pydicom
import pytest

import torchrecon as tr
from tests.export.runs import CASES, F18, FRAME, Run, assert_within_a_step, stack
from torchrecon.kinetics import InputFunction


@pytest.mark.parametrize("name", CASES)
def test_the_series_reads_as_the_nifti_does(run_of, name):
    run = run_of(name)
    found, wanted = tr.io.read_image(run.series), tr.io.read_image(run.folder / "image.nii.gz")
    in_kilo = wanted.units == "kBq/mL"
    assert found.units == ("Bq/mL" if in_kilo else wanted.units)
    assert_within_a_step(found.series, wanted.series * (1000 if in_kilo else 1))
    np.testing.assert_allclose(found.grid_affine, wanted.grid_affine, atol=1e-4)
    injection = wanted.decay.injection or 0
    np.testing.assert_allclose(found.frame_start, wanted.frame_start - injection, atol=1e-4)
    np.testing.assert_allclose(found.frame_duration, wanted.frame_duration)
    assert found.applied == run.result.applied
    assert found.decay.describe() == wanted.decay.describe()
    assert [notice for notice in found.notices if "count from the injection" not in notice] == []


def test_a_faint_slice_keeps_its_digits(run_of):
    run = run_of("dynamic PET")
    found = tr.io.read_image(run.series).series
    for index in range(3):
        assert_within_a_step(found[0, index], 1000 * run.result.image[0, index].numpy())
    assert not found[:, 3].any()


def test_a_viewer_gets_the_suv_by_the_standards_attributes(run_of):
    """The recipe is that of QIBA: the dose decays from the injection to the series' time."""
    run = run_of("static PET")
    images = [pydicom.dcmread(file) for file in run.files]
    first, tracer = images[0], images[0].RadiopharmaceuticalInformationSequence[0]
    assert (first.Units, first.DecayCorrection) == ("BQML", "START")
    assert sorted(first.CorrectedImage) == ["DCAL", "DECY"]
    series = pydicom.valuerep.DT(first.SeriesDate + first.SeriesTime)
    wait = series - pydicom.valuerep.DT(tracer.RadiopharmaceuticalStartDateTime)
    dose = tracer.RadionuclideTotalDose * 2 ** (-wait.seconds / tracer.RadionuclideHalfLife)
    peak = max(image.pixel_array.max() * image.RescaleSlope for image in images)
    wanted = float(run.result.image.max()) * 2 ** (1800 / F18) / (185e6 / 70e3)
    assert peak * 1000 * first.PatientWeight / dose == pytest.approx(wanted, rel=1e-6)
    assert tracer.RadionuclideCodeSequence[0].CodeValue == "77004003"


def test_the_hottest_pixel_lies_where_the_source_was_in_the_patient(run_of):
    """Feet first and prone, the gantry's x runs to the left, y to the front and z to the head."""
    images = [pydicom.dcmread(file) for file in run_of("static PET").files]
    image = max(images, key=lambda each: each.RescaleSlope * each.pixel_array.max())
    row, column = np.unravel_index(image.pixel_array.argmax(), image.pixel_array.shape)
    assert image.ImageOrientationPatient == [1, 0, 0, 0, 1, 0]
    place = np.array(image.ImagePositionPatient) + np.array([column, row, 0]) * 5.0
    np.testing.assert_allclose(place, [10 + 21, -150 + 12, -820.5 + 7], atol=3)
    assert image.FrameOfReferenceUID == FRAME
    assert image.PatientGantryRelationshipCodeSequence[0].CodeMeaning == "feet-first"


def test_frames_run_past_midnight_with_the_factors_that_undo_their_decay(run_of):
    run = run_of("dynamic PET")
    last = pydicom.dcmread(run.files[-1])
    assert (last.SeriesDate, last.AcquisitionDate) == ("20240517", "20240518")
    assert (last.AcquisitionTime, last.ActualFrameDuration) == ("001001.500000", 3000)
    assert (last.DecayCorrection, last.ImageIndex, last.NumberOfTimeSlices) == ("ADMIN", 12, 3)
    left = np.mean(2 ** (-np.linspace(603.5, 606.5, 1001) / F18))
    assert last.DecayFactor == pytest.approx(1 / left, rel=1e-6)
    assert last.FrameReferenceTime == pytest.approx(605_000, abs=1)
    assert (last.PatientName, last.PatientID) == ("Müller^Zoë", "007")


@pytest.mark.parametrize("name", ["bare PET", "bare SPECT"])
def test_nothing_is_made_up_in_silence(run_of, name):
    run = run_of(name)
    image, tracer = run.first, run.first.RadiopharmaceuticalInformationSequence[0]
    assert (image.Units, image.DecayCorrection, image.CorrectedImage) == ("PROPCPS", "NONE", "")
    assert (image.PatientName, image.PatientID, image.StudyDate) == ("", "", "")
    assert [element.keyword for element in tracer if element.value] == []
    assert "PatientWeight" not in image and image.SeriesDate == "19000101"
    for words in ("1900-01-01", "names no patient", "PROPCPS", "no frame_of_reference"):
        assert run.told(words), words
    assert run.sidecar["TimeZeroIsPlaceholder"] and "InjectionStart" not in run.sidecar
    assert "names no patient" in (run.folder / "report.html").read_text(encoding="utf-8")


def test_a_full_exam_needs_no_notice(run_of):
    assert not run_of("static PET").told("DICOM")
    assert "TimeZeroIsPlaceholder" not in run_of("static PET").sidecar


def test_an_unknown_correction_is_not_claimed(run_of):
    run = run_of("faint PET")
    assert run.result.applied["decay"] == "unknown"
    assert (run.first.DecayCorrection, run.first.CorrectedImage) == ("NONE", "")
    assert run.told("cannot say that a correction is unknown")


@pytest.mark.parametrize("name", ["dynamic PET", "late PET"])
def test_the_standards_attributes_alone_give_the_activity_at_the_injection(name, tmp_path):
    run = Run.of(name, tmp_path)
    for file in run.files:
        image = pydicom.dcmread(file)
        image.Manufacturer = "another"
        image.save_as(file)
    volume = tr.io.read_image(run.series)
    assert volume.frame_start[0] - volume.decay.reference == pytest.approx(600)
    np.testing.assert_allclose(np.diff(volume.frame_start), [1, 2.5])
    assert not any("DecayFactor" in notice for notice in volume.notices)


@pytest.mark.parametrize("decay", [{}, {"half_life": 1221.8}])
def test_a_fit_of_the_series_is_the_fit_of_the_result(tmp_path, decay):
    frames = {"frame_start": [60.0, 300, 900], "frame_duration": [240.0, 600, 900]}
    study = stack(units="kBq/mL", factors=0.01, **frames, **decay)
    tr.reconstruct(study, "mlem", iterations=2, out=tmp_path, dicom=True)
    blood = InputFunction([0, 30, 200, 1800], [0, 9, 3, 1], units="kBq/mL")
    mask = np.zeros((4, 9, 12))
    mask[:3, 2:7, 2:9] = 1
    options = {"blood": blood, "t_star": 0, "half_life": 1221.8, "mask": mask}
    found, wanted = (
        tr.fit("patlak", image=tmp_path / name, **options).parameters["Ki"].numpy()
        for name in ("image_dicom", "result.h5")
    )
    assert np.nanmax(np.abs(wanted)) > 1e-3
    np.testing.assert_allclose(found, wanted, atol=1e-4 * np.nanmax(np.abs(wanted)))


def test_nm_volumes_that_are_no_frames_are_not_stacked(tmp_path):
    run = Run.of("dynamic SPECT", tmp_path)
    second = pydicom.dcmread(run.files[1])
    second.AcquisitionTime = run.first.AcquisitionTime
    second.save_as(run.files[1])
    with pytest.raises(tr.InputError, match="not the frames of one scan"):
        tr.io.read_image(run.series)
