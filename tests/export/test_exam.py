"""Where the patient, the date and the tracer come from, and the series' folder."""

import json
from datetime import datetime

import numpy as np
import pydicom
import pytest

import torchrecon as tr
from tests.cli.commands import reconstruct
from tests.cli.conftest import folder  # noqa: F401
from tests.export.runs import stack
from tests.io.patient import CENTRE, FRAME, ct_series
from tests.io.test_dicom_nm import write as write_projections
from tests.support import shared_data
from torchrecon.io.scans.exam_files import exam_of_scan
from torchrecon.io.wall_clock import seconds_of

QUICK = {"method": "mlem", "iterations": 1, "dicom": True}
CAMERA = {
    "PatientName": "Roe^Ann",
    "PatientID": "P17",
    "StudyInstanceUID": "1.2.3.4",
    "FrameOfReferenceUID": "1.2.3.5",
    "AcquisitionDate": "20240517",
    "AcquisitionTime": "100000",
    "RadiopharmaceuticalInformationSequence": [
        {"RadiopharmaceuticalStartTime": "080000", "RadionuclideTotalDose": 740}
    ],
}


def first_of(out):
    return pydicom.dcmread(out / "image_dicom" / "00001.dcm")


@pytest.mark.parametrize(
    ("reading", "injection"), [({}, 0), ({"frame_start": 0}, -7200), ({"frame_start": 93600}, 0)]
)
def test_a_cameras_file_gives_the_exam_whatever_its_frame_is_said_to_start_at(
    tmp_path, reading, injection
):
    tr.reconstruct(write_projections(tmp_path, **CAMERA), reading=reading, out=tmp_path, **QUICK)
    image = first_of(tmp_path)
    tracer = image.RadiopharmaceuticalInformationSequence[0]
    assert (image.PatientName, image.StudyInstanceUID) == ("Roe^Ann", "1.2.3.4")
    assert (image.AcquisitionDate, image.AcquisitionTime) == ("20240517", "100000.000000")
    assert (tracer.RadiopharmaceuticalStartTime, tracer.RadionuclideTotalDose) == (
        "080000.000000",
        740,
    )
    sidecar = (tmp_path / "image.json").read_text()
    assert json.loads(sidecar)["InjectionStart"] == injection and "Roe" not in sidecar


def test_a_real_siemens_header_gives_its_clock_and_tracer():
    file = shared_data("mmr-listmode") / "PET_ACQ_small.l.hdr.STIR"
    exam, began = exam_of_scan(file, tr.load(file)), datetime(2017, 3, 27, 17, 0, 35)
    assert exam.time_zero == seconds_of(began.date(), began.time())
    assert (exam.injection, exam.dose, exam.tracer) == (-3215, 46.5e6, "FDG")


def test_like_gives_the_patient_but_not_the_place(tmp_path):
    exam = {"like": write_projections(tmp_path, **CAMERA), "patient_name": "Case^One"}
    exam |= {"time_zero": datetime(2024, 5, 17, 9), "injection": "2024-05-17 08:30"}
    tr.reconstruct(stack(), out=tmp_path / "out", exam=exam, **QUICK)
    image = first_of(tmp_path / "out")
    assert (image.PatientID, image.PatientName) == ("P17", "Case^One")
    assert image.StudyInstanceUID == "1.2.3.4" and image.FrameOfReferenceUID != "1.2.3.5"
    assert tr.io.read_image(tmp_path / "out" / "image_dicom").frame_start[0] == 1800


def test_the_series_joins_the_study_and_the_frame_of_its_ct(tmp_path):
    def ct(number, **more):
        uids = {"SeriesInstanceUID": f"1.{number}", "StudyInstanceUID": f"2.{number}"}
        depths = np.arange(-66, 67, 12.0)
        ct_series(tmp_path / "ct" / str(number), depths, size=36, pixel=7.2, **uids | more)

    (tmp_path / "ct").mkdir()
    ct(1, PatientID="P9", FrameOfReferenceUID="9.9")
    ct(2, PatientID="P9")
    study = stack(patient_origin=CENTRE, frame_of_reference=FRAME)
    result = tr.reconstruct(study, reading={"ct": tmp_path / "ct"}, out=tmp_path, **QUICK)
    image = first_of(tmp_path)
    assert (image.PatientID, image.StudyInstanceUID) == ("P9", "2.2")
    assert (image.FrameOfReferenceUID, image.CorrectedImage) == (FRAME, "ATTN")
    assert any("takes its patient from" in notice for notice in result.notices)


def test_files_of_two_patients_get_a_notice(tmp_path):
    (tmp_path / "other").mkdir()
    other = write_projections(tmp_path / "other", **CAMERA | {"PatientID": "P18"})
    scan = write_projections(tmp_path, **CAMERA)
    result = tr.reconstruct(scan, out=tmp_path / "out", exam={"like": other}, **QUICK)
    assert any("PatientID differs" in notice for notice in result.notices)


@pytest.mark.parametrize(
    ("exam", "message"),
    [
        ({"dosis": 3}, "Did you mean dose"),
        ({"dose": 185e6}, "Give it in MBq"),
        ({"weight": "heavy"}, "exam.weight, in kg"),
        ({"time_zero": "2024-05-17"}, "a date and a time"),
        ({"injection": "2024-05-17T08:30"}, "Give exam.time_zero"),
        ({"radionuclide": "F-81"}, "is not known"),
        ({"patient_id": "a\\b"}, "backslash"),
        ({"like": __file__}, "must be a DICOM file"),
    ],
)
def test_a_bad_exam_is_refused_before_any_work(tmp_path, exam, message):
    with pytest.raises(tr.InputError, match=message):
        tr.reconstruct(stack(), out=tmp_path / "out", exam=exam, **QUICK)
    assert not (tmp_path / "out").exists()


def test_the_command_keeps_text_as_it_was_typed(folder):  # noqa: F811
    typed = "patient_id=1e3", "patient_name=Doe^J", "tracer=[18F]FDG", "injection=-60"
    typed += "time_zero=2024-05-17T09:30:00", "radionuclide=18F"
    assert reconstruct("dicom=true", *(f"exam.{each}" for each in typed)) == 0
    image = first_of(folder / "out")
    tracer = image.RadiopharmaceuticalInformationSequence[0]
    assert (image.PatientID, image.PatientName) == ("1e3", "Doe^J")
    assert tracer.Radiopharmaceutical == "[18F]FDG"
    assert tracer.RadiopharmaceuticalStartDateTime == "20240517092900.000000"


def test_a_finished_run_gets_its_series_without_running_again(folder, capsys):  # noqa: F811
    assert reconstruct() == 0
    history = tr.io.load_result("out/result.h5").history
    assert reconstruct("dicom=true", "resume=true") == 0
    assert len(list((folder / "out" / "image_dicom").iterdir())) == 3
    assert "names no patient" in capsys.readouterr().err
    assert reconstruct("dicom=true", "resume=true", "exam.patient_id=P1") == 0
    assert first_of(folder / "out").PatientID == "P1"
    assert "names no patient" not in capsys.readouterr().err
    assert tr.io.load_result("out/result.h5").history == history


def test_a_finished_series_is_left_alone(tmp_path):
    options = QUICK | {"out": tmp_path, "exam": {"time_zero": "2024-05-17 09:00:00", "dose": 5}}
    tr.reconstruct(stack(), **options)
    before = first_of(tmp_path).SOPInstanceUID
    tr.reconstruct(stack(), resume=True, **options)
    assert first_of(tmp_path).SOPInstanceUID == before


@pytest.mark.filterwarnings("ignore::UserWarning:pydicom")
def test_an_anonymisers_leavings_are_copied_without_a_crash(tmp_path):
    odd = {"StudyDate": "00000000", "PatientSex": "unknown", "PatientID": "x" * 80}
    odd |= {"AcquisitionDate": "", "StudyInstanceUID": "1.02.3", "PatientWeight": "0"}
    result = tr.reconstruct(write_projections(tmp_path, **CAMERA | odd), out=tmp_path, **QUICK)
    image = first_of(tmp_path)
    assert (image.StudyInstanceUID, image.PatientID) == ("1.02.3", "x" * 80)
    assert (image.AcquisitionDate, image.AcquisitionTime) == ("19000101", "100000.000000")
    assert any("1900-01-01 08:00:00" in notice for notice in result.notices)
    assert "BodyWeight" not in (tmp_path / "image.json").read_text()


def test_overwriting_leaves_no_file_of_the_earlier_series(tmp_path):
    tr.reconstruct(stack(), out=tmp_path, **QUICK)
    two_slices = stack(counts=stack().counts[:, :2])
    tr.reconstruct(two_slices, out=tmp_path, overwrite=True, **QUICK)
    assert len(list((tmp_path / "image_dicom").iterdir())) == 6
    tr.reconstruct(stack(), "fbp", out=tmp_path, overwrite=True)
    assert not (tmp_path / "image_dicom").exists()


def test_a_folder_that_is_not_ours_is_never_replaced(tmp_path):
    (tmp_path / "image_dicom").mkdir()
    (tmp_path / "image_dicom" / "mine.dcm").touch()
    with pytest.raises(tr.InputError, match="is in the way"):
        tr.reconstruct(stack(), out=tmp_path, overwrite=True, **QUICK)
    tr.reconstruct(stack(), "fbp", out=tmp_path, overwrite=True)
    assert (tmp_path / "image_dicom" / "mine.dcm").exists()
