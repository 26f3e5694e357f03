"""The examination, as the headers of a scan and of its DICOM companions give it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from torchrecon.errors import InputError
from torchrecon.io.arrays.containers import format_of
from torchrecon.io.dicom.leniency import lenient
from torchrecon.io.exam import Exam
from torchrecon.io.files import parsing, reading
from torchrecon.io.interfile.acquisition import stated_number
from torchrecon.io.interfile.header import Header
from torchrecon.io.interfile.image_times import wall_clock
from torchrecon.io.interfile.siemens_files import siemens_header, siemens_kind
from torchrecon.io.listmode.petsird import is_petsird, read_petsird_exam
from torchrecon.io.wall_clock import DAY, injection_of, near
from torchrecon.physics import Study

if TYPE_CHECKING:
    from torchrecon.io.dicom.planes import Plane


def exam_of_scan(path: Path, study: Study) -> Exam:
    """Return what a DICOM NM, Siemens or PETSIRD file says. `study` was read from it."""
    with reading(path) as file:
        if file.is_file() and is_petsird(file):
            return read_petsird_exam(file)
        header = siemens_header(file) if siemens_kind(file) else None
        if header is not None:
            return replace(_of_siemens(header, study), identity=identity_in(header.path))
        plane = _first_plane(file)
        return Exam() if plane is None else _of_camera(plane, study)


def identity_in(path: Path, frame: str | None = None) -> dict[str, str]:
    """Return the patient and study of a DICOM file or folder; nothing for any other file.

    Of several series, one in this `frame` of reference is preferred.
    """
    with reading(path) as found:
        plane = _first_plane(found, frame)
        return {} if plane is None else plane.identity()


def dose_in(path: Path) -> float | None:
    """Return the injected activity in Bq of a DICOM file or folder; None for any other."""
    with reading(path) as found:
        if not found.is_dir() and format_of(found) != "dicom":
            return None
        with parsing():
            doses = (plane.dose() for plane in _planes(found, "Modality"))
            return next((dose for dose in doses if dose > 0), None)


def _first_plane(path: Path, frame: str | None = None) -> "Plane | None":
    """Return the first header, after a check that a folder is one patient's."""
    if not path.is_dir() and format_of(path) != "dicom":
        return None
    with lenient(), parsing():
        identities = {plane: plane.identity() for plane in _planes(path)}
    if (patients := len({each.get("PatientID") for each in identities.values()})) > 1:
        raise InputError(f"There are {patients} patients here. Give one file of the right one.")
    in_frame = [p for p, each in identities.items() if each.get("FrameOfReferenceUID", "") == frame]
    return next(iter(in_frame or identities), None)


def _planes(path: Path, having: str = "StudyInstanceUID") -> "Iterator[Plane]":
    from torchrecon.io.dicom.planes import Plane, read_header  # pydicom is slow to import

    files = sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]
    headers = map(read_header, files)
    return (Plane(each) for each in headers if each is not None and having in each)


def _of_camera(plane: "Plane", study: Study) -> Exam:
    """The first frame starts with the acquisition, whatever `frame_start` calls that time."""
    first, began = float(study.frame_start[0]), plane.began()
    stated = plane.clock("RadiopharmaceuticalStart")
    injection = _injection(stated, began, first, study)
    if injection and injection > 0 and min(stated, began) < DAY:
        injection = near(injection, 0.0)  # frame_start has the days that the file lacks
    codes = plane.get("RadionuclideCodeSequence", [])
    dose = plane.dose()
    return Exam(
        identity=plane.identity(),
        time_zero=_earlier(began, first),
        injection=injection,
        dose=dose if dose > 0 else None,
        tracer=plane.get("Radiopharmaceutical"),
        radionuclide=codes[0].get("CodeMeaning") if codes else None,
        manufacturer=plane.get("Manufacturer"),
        model=plane.get("ManufacturerModelName"),
    )


def _of_siemens(header: Header, study: Study) -> Exam:
    """Events keep the header's clock. A sinogram's frames may have been given another."""
    began, lag = wall_clock(header, "study"), 0.0
    if study.events is None:
        own = stated_number(header, "image relative start time") or 0.0
        lag = float(study.frame_start[0]) - own
    return Exam(
        time_zero=_earlier(began, lag),
        injection=_injection(wall_clock(header, "tracer injection"), began, lag, study),
        dose=stated_number(header, "tracer activity at time of injection (Bq)"),
        tracer=header.text("radiopharmaceutical", "") or None,
        radionuclide=header.text("isotope name", "") or None,
        manufacturer="Siemens",
    )


def _earlier(moment: float, seconds: float) -> float | None:
    if math.isnan(moment):
        return None
    return moment - seconds if moment >= DAY else (moment - seconds) % DAY


def _injection(stated: float, began: float, began_at: float, study: Study) -> float | None:
    """Return the injection on the study's clock, on which the scan began at `began_at`."""
    length = float(study.frame_start[-1] + study.frame_duration[-1]) - began_at
    found = injection_of(stated, began, began + length, study.half_life, [])
    return None if found is None else round(found - began + began_at, 3)
