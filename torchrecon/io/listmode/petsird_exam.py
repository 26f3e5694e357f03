"""What a PETSIRD header says of the tracer, the patient and the gantry."""

import math
from dataclasses import replace
from datetime import date, time
from typing import Any

import numpy as np

from torchrecon.geometry.patient import GANTRY_AXES
from torchrecon.io.decay import half_life_of
from torchrecon.io.exam import Exam
from torchrecon.io.wall_clock import injection_of, seconds_of, time_zero_notice, wait_since

_NS_PER_S = 1e9
_USUAL_POSITION = "", "recumbent", "supine", "headfirst"
_SIDES = {"prone": "P", "rightlateraldecubitus": "DR", "leftlateraldecubitus": "DL"}


def exam_fields(header: Any, notices: list[str]) -> dict[str, Any]:
    """Return `half_life` and `patient_position`, where known. What has no field gets a notice."""
    scanner, exam = header.scanner, header.exam
    if scanner.gantry_alignment is not None and not is_identity(scanner.gantry_alignment):
        notices.append(
            "The gantry_alignment is not applied: the image keeps the PET gantry's own axes, and a "
            "mu_map or a CT must be in them."
        )
    if scanner.collimator_type.upper() not in ("", "NONE"):
        notices.append(f"The collimator ({scanner.collimator_type}) is not modelled.")
    tracers = [] if exam is None else exam.radiopharmaceuticals
    names = [each.radionuclide_code_sequence.code_meaning for each in tracers]
    half_lives = set(map(half_life_of, names))
    half_life = next(iter(half_lives)) if len(half_lives) == 1 else None
    if half_life is None and any(names):
        notices.append(f"No half_life was found for {' and '.join(names)}. Give study.half_life.")
    wait = math.nan
    if tracers:
        began = _seconds(exam.start_of_acquisition)
        stated = _seconds(tracers[0].radiopharmaceutical_start_date_time)
        wait = wait_since(stated, began, half_life, notices)
    notices.append(time_zero_notice(wait, corrects_decay=half_life is not None))
    return {"half_life": half_life, "patient_position": _patient_axes(exam, notices)}


def _patient_axes(exam: Any, notices: list[str]) -> str | None:
    """Return where x, y and z point in a patient who does not lie head first and supine."""
    codes = [] if exam is None else vars(exam.patient_orientation).values()
    words = {"".join(filter(str.isalpha, c.code_meaning.lower())): c.code_meaning for c in codes}
    unusual = [word for word in words if word not in _USUAL_POSITION]
    if not unusual:
        return None
    lies = f"The patient lies {' and '.join(words[word] for word in unusual)}"
    if not {*unusual} <= {"feetfirst", *_SIDES}:
        notices.append(f"{lies}, which is not applied. Give study.patient_position.")
        return None
    side = next((_SIDES[word] for word in unusual if word in _SIDES), "S")
    axes = GANTRY_AXES[("FF" if "feetfirst" in unusual else "HF") + side]
    notices.append(
        f"{lies}, which places the NIfTI. Seen from the bed, the file's x is taken to run right, y "
        "down and z into the gantry: check the sides."
    )
    return axes[:2] + ("S" if axes[2] == "I" else "I")


def exam_of(header: Any) -> Exam:
    """Return the patient, the clock and the first tracer. A writer leaves the unknown at 0."""
    if (exam := header.exam) is None:
        return Exam()
    patient, began = exam.patient, _seconds(exam.start_of_acquisition)
    identity = {
        "PatientID": patient.patient_id,
        "PatientSex": patient.patients_sex,
        "PatientWeight": patient.patients_weight > 0 and f"{patient.patients_weight:g}",
        "PatientSize": patient.patients_size > 0 and f"{patient.patients_size:g}",
        "StudyInstanceUID": exam.study_instance_uid,
    }
    found = Exam(
        identity={name: value for name, value in identity.items() if value},
        time_zero=None if math.isnan(began) else began + seconds_of(date(1970, 1, 1), time()),
        model=header.scanner.model_name or None,
    )
    if not exam.radiopharmaceuticals:
        return found
    tracer = exam.radiopharmaceuticals[0]
    nuclide = tracer.radionuclide_code_sequence.code_meaning or None
    stated = _seconds(tracer.radiopharmaceutical_start_date_time)
    injection = injection_of(stated, began, math.inf, half_life_of(nuclide), [])
    return replace(
        found,
        injection=None if injection is None else round(injection - began, 3),
        dose=1e6 * float(tracer.radionuclide_total_dose) or None,
        tracer=tracer.radiopharmaceutical_code_sequence.code_meaning or None,
        radionuclide=nuclide,
    )


def is_identity(transform: Any) -> bool:
    """Tell whether a rigid transformation moves nothing."""
    return np.allclose(transform.matrix, np.eye(3, 4), atol=1e-4)


def _seconds(moment: Any) -> float:
    """Return a date and time in s, or NaN. A writer that knows none leaves it at 0."""
    return (moment is not None and int(moment.numpy_value.astype(np.int64)) / _NS_PER_S) or math.nan
