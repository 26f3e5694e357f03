"""What all files of a series share: the patient, the clock, the tracer and the corrections."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any

from pydicom import Dataset
from pydicom.uid import UID, generate_uid

from torchrecon import __version__
from torchrecon.io.decay import SAME_TIME, settled_half_life
from torchrecon.io.dicom.own_series import MAKER, OwnSeries
from torchrecon.io.dicom.pet_values import CORRECTIONS
from torchrecon.io.dicom.writing.codes import radionuclide_codes, set_lying
from torchrecon.io.dicom.writing.stack import Stack
from torchrecon.io.dicom.writing.values import decimal, decimals
from torchrecon.io.exam import Exam
from torchrecon.io.volume import Volume
from torchrecon.io.wall_clock import DAY, EPOCH

# Attributes that must be there, if empty; and those that are copied only where they are known.
_ALWAYS = """PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID
AccessionNumber ReferringPhysicianName PositionReferenceIndicator Laterality"""
_IF_KNOWN = "PatientWeight PatientSize StudyDescription"
_NO_DATE = datetime(1900, 1, 1)
# Not midnight, which readers take for a time that was never entered.
_NO_TIME = DAY / 2
_SERIES_NUMBER = 9001


def series_header(
    volume: Volume, stack: Stack, exam: Exam, method: Mapping[str, Any], notices: list[str]
) -> Dataset:
    """Return the attributes that PET and NM share."""
    header = Dataset()
    header.SpecificCharacterSet = "ISO_IR 192"
    header.Manufacturer = header.ManufacturerModelName = MAKER
    header.SoftwareVersions = __version__
    header.SeriesInstanceUID, header.SeriesNumber = new_uid(), _SERIES_NUMBER
    header.SeriesDescription = f"{MAKER} {method['name']}"[:64]
    _set_identity(header, {**exam.identity, **volume.identity}, notices)
    _set_frame_of_reference(header, volume, notices)
    zero = _time_zero(exam, notices)
    set_moment(header, "Series", zero + timedelta(seconds=stack.reference))
    if "StudyInstanceUID" not in exam.identity and (exam.time_zero or 0) >= DAY:
        set_moment(header, "Study", zero)
    header.RadiopharmaceuticalInformationSequence = [_tracer(volume, exam, zero, notices)]
    _set_corrections(header, volume, notices)
    header.DecayCorrection = _decay_term(volume, stack, exam)
    own = OwnSeries(dict(volume.applied), volume.units, float(stack.start[0]))
    header.DerivationDescription = own.description()
    header.SliceThickness, *header.PixelSpacing = decimals(stack.spacing)
    return header


def new_uid() -> UID:
    """Return an identifier under the root for random ones, as the project has none of its own."""
    return generate_uid(prefix=None)


def set_moment(dataset: Dataset, event: str, moment: datetime) -> None:
    """Give an event such as `Series` its date and time."""
    setattr(dataset, f"{event}Date", f"{moment:%Y%m%d}")
    setattr(dataset, f"{event}Time", f"{moment:%H%M%S.%f}")


def set_start(image: Dataset, seconds: float) -> None:
    """Say that an image's frame began so long after the time of its series."""
    series = datetime.strptime(image.SeriesDate + image.SeriesTime, "%Y%m%d%H%M%S.%f")
    set_moment(image, "Acquisition", series + timedelta(seconds=seconds))


def _set_identity(header: Dataset, identity: Mapping[str, str], notices: list[str]) -> None:
    for name in _ALWAYS.split():
        setattr(header, name, identity.get(name, ""))
    for name in identity.keys() & _IF_KNOWN.split():
        setattr(header, name, identity[name])
    header.StudyInstanceUID = identity.get("StudyInstanceUID") or new_uid()
    set_lying(header, identity.get("PatientPosition", ""))
    if not (header.PatientName or header.PatientID):
        notices.append(
            "The DICOM series names no patient. Give exam.patient_id, or a DICOM file of the same "
            "study as exam.like."
        )


def _set_frame_of_reference(header: Dataset, volume: Volume, notices: list[str]) -> None:
    known = volume.identity.get("FrameOfReferenceUID")
    header.FrameOfReferenceUID = known or new_uid()
    if not known:
        notices.append(
            "The scan has no frame_of_reference, so the DICOM series gets a new one: a viewer will "
            "not take it to be aligned with any other series."
        )


def _time_zero(exam: Exam, notices: list[str]) -> datetime:
    seconds = _NO_TIME if exam.time_zero is None else exam.time_zero
    if seconds >= DAY:
        return EPOCH + timedelta(seconds=seconds)
    zero = _NO_DATE + timedelta(seconds=seconds)
    notices.append(
        "DICOM needs the date of the scan, which is not known: time 0 is written as "
        f"{zero:%Y-%m-%d %H:%M:%S}. Give exam.time_zero."
    )
    return zero


def _tracer(volume: Volume, exam: Exam, zero: datetime, notices: list[str]) -> Dataset:
    """Return the tracer's item, with the dose in Bq. What is not known is left out."""
    item = Dataset()
    item.RadionuclideCodeSequence = radionuclide_codes(exam.radionuclide)
    if half_life := settled_half_life(volume.decay.half_life, exam.radionuclide, notices):
        item.RadionuclideHalfLife = decimal(half_life)
    if exam.tracer:
        item.Radiopharmaceutical = exam.tracer[:64]
    if exam.dose:
        item.RadionuclideTotalDose = decimal(exam.dose)
    if exam.injection is not None:
        injection = zero + timedelta(seconds=exam.injection)
        item.RadiopharmaceuticalStartTime = f"{injection:%H%M%S.%f}"
        item.RadiopharmaceuticalStartDateTime = f"{injection:%Y%m%d%H%M%S.%f}"
    return item


def _decay_term(volume: Volume, stack: Stack, exam: Exam) -> str:
    """START stands for SeriesTime. Some readers take it for the first frame, so ADMIN is safer."""
    if not volume.decay.corrected:
        return "NONE"
    to_injection = exam.injection is not None and abs(exam.injection - stack.reference) < SAME_TIME
    return "ADMIN" if to_injection and stack.start[0] != stack.reference else "START"


def _set_corrections(header: Dataset, volume: Volume, notices: list[str]) -> None:
    terms = {name: term for name, (term, _) in CORRECTIONS.items()}
    terms |= {"decay": "DECY", "calibration": "DCAL"}
    status = {name: volume.applied.get(name) for name in terms}
    header.CorrectedImage = [terms[name] for name in terms if status[name] == "applied"]
    if unknown := [name for name in terms if status[name] == "unknown"]:
        notices.append(
            "DICOM cannot say that a correction is unknown, so other programs will take these as "
            f"not applied: {', '.join(unknown)}. If the scan's factors, background or counts hold "
            "some, name them in study.corrected_for."
        )
