"""A reconstruction's image in the formats of other programs: NIfTI always, and DICOM if asked."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from torchrecon.errors import InputError, check_flag
from torchrecon.io.exam import Exam
from torchrecon.io.files import parsing, reading, user_path
from torchrecon.io.images.bids import write_images
from torchrecon.io.scans.exam_files import exam_of_scan, identity_in
from torchrecon.io.stored.settings import first_change
from torchrecon.physics import Study
from torchrecon.solvers import Result

DICOM_FOLDER = "image_dicom"
_COMPANIONS = ("ct", "anatomy", "mu_map")
_MOST_PET_IMAGES = 2**16 - 1
_UID = re.compile(r"(?=.{1,64}$)\d+(\.\d+)+")
# Of a companion, which may be from another day, only these hold for this scan too.
_OF_THE_PATIENT = ("PatientName", "PatientID", "PatientBirthDate", "PatientSex")
# The study says where its image lies, whatever the files say of theirs.
_OF_THE_PLACE = ("FrameOfReferenceUID", "PatientPosition")


class Export:
    """Writes the image as a run's `settings` ask. They have the names of the command's options."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.dicom = check_flag("dicom", settings.get("dicom", False))
        self._options = settings.get("exam") or {}
        if not isinstance(self._options, Mapping):
            raise InputError("exam must name each of its values, as in exam.patient_id=P01.")
        # A slip is found before the scan is read. Only the injection may need the scan's date.
        Exam().with_options({**self._options, "injection": None})
        self._scan = _file(settings.get("scan"))
        files = (_file(settings.get("study", {}).get(name)) for name in _COMPANIONS)
        self._companions = [file for file in files if file]
        self._exam, self._notices = Exam(), list[str]()

    def has_written(self, folder: Path) -> bool:
        """Tell whether a finished run's folder has a DICOM series with this exam."""
        if not ((folder / DICOM_FOLDER).is_dir() and (folder / "config.yaml").is_file()):
            return False
        with reading(folder / "config.yaml") as file, parsing():
            earlier = yaml.safe_load(file.read_bytes()).get("exam") or {}
        return first_change(earlier, self._options, {}) is None

    def prepare(self, study: Study) -> None:
        """Gather what is known of the exam, and refuse now what could not be written later."""
        exam = Exam()
        try:
            exam = exam_of_scan(self._scan, study) if self._scan else exam
        except InputError as error:  # the image needs none of it
            self._notices.append(f"The patient and the tracer are not read. {error}")
        if self.dicom:
            _check_for_dicom(study)
            exam = replace(exam, identity=self._identity(exam.identity, study))
        self._exam = exam.with_options(self._options)

    def injection(self, study: Study) -> float | None:
        """Return the injection that a fit should count from, on the clock of the frames.

        A camera's frames count from it already, and a user who replaces them corrects it.
        """
        is_told = self._options.get("injection") is not None
        return self._exam.injection if is_told or study.modality == "pet" else None

    def write(
        self, folder: Path, study: Study, result: Result, method: dict[str, Any]
    ) -> tuple[str, ...]:
        """Write the files, and return what the user must be told of them."""
        volume = write_images(folder, study, result, method, self._exam)
        if not self.dicom:
            return tuple(self._notices)
        from torchrecon.io.dicom.writing.series import write_dicom  # pydicom is slow to import

        told = write_dicom(folder / DICOM_FOLDER, volume, study.modality, self._exam, method)
        return (*self._notices, *told)

    def _identity(self, own: Mapping[str, str], study: Study) -> dict[str, str]:
        """Return that of `exam.like`, else the scan's own, else that of a companion."""
        found: dict[object, Mapping[str, str]] = {self._scan: own} if own else {}
        if (like := self._options.get("like")) is not None:
            found = {like: identity_in(user_path(str(like))), **found}
            if not found[like]:
                raise InputError(f"exam.like must be a DICOM file or folder, but {like} is not.")
        for file in self._companions:
            identity: Mapping[str, str] = identity_in(file, study.frame_of_reference)
            if identity.get("FrameOfReferenceUID", "") != study.frame_of_reference:
                identity = {name: identity[name] for name in identity.keys() & _OF_THE_PATIENT}
            found |= {file: identity} if identity and file not in found else {}
        if not found:
            return {}
        source, identity = next(iter(found.items()))
        if len({each["PatientID"] for each in found.values() if "PatientID" in each}) > 1:
            self._notices.append(
                f"The PatientID differs between {' and '.join(map(str, found))}. Check that they "
                "belong together."
            )
        if identity is not own and like is None:
            self._notices.append(f"The DICOM series takes its patient from {source}.")
        return {name: value for name, value in identity.items() if name not in _OF_THE_PLACE}


def _file(value: object) -> Path | None:
    """Return the file or folder that a setting names, if it is one."""
    try:
        path = user_path(value) if isinstance(value, str) and value else None
        return path if path and path.exists() else None
    except (OSError, ValueError):
        return None


def _check_for_dicom(study: Study) -> None:
    slices = study.grid_shape[0] if len(study.grid_shape) == 3 else 1
    if study.modality == "pet" and len(study.frame_start) * slices > _MOST_PET_IMAGES:
        raise InputError(
            f"A DICOM PET series holds at most {_MOST_PET_IMAGES:,} images, not "
            f"{len(study.frame_start)} frames of {slices} slices. Use fewer, or dicom=false."
        )
    if study.frame_of_reference and not _UID.fullmatch(str(study.frame_of_reference)):
        raise InputError(
            "For DICOM, frame_of_reference must be a UID of digits and dots, not "
            f"{study.frame_of_reference!r}."
        )
