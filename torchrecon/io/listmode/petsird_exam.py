"""What a PETSIRD header says of the tracer, the patient and the gantry."""

import math
from dataclasses import replace
from datetime import date, time
from typing import Any

import numpy as np

from torchrecon.io.decay import half_life_of
from torchrecon.io.exam import Exam
from torchrecon.io.wall_clock import injection_of, seconds_of, time_zero_notice

_NS_PER_S = 1e9
_USUAL_POSITION = "", "recumbent", "supine", "headfirst"


def exam_fields(header: Any, notices: list[str]) -> dict[str, Any]:
    """Return the `half_life`, if it is known. What has no field gets a notice."""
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
        if not math.isnan(began):
            wait = began - (injection_of(stated, began, math.inf, half_life, notices) or math.nan)
    notices.append(time_zero_notice(wait, corrects_decay=half_life is not None))
    codes = [] if exam is None else vars(exam.patient_orientation).values()
    words = (code.code_meaning for code in codes)
    if unusual := [
        w for w in words if "".join(filter(str.isalpha, w.lower())) not in _USUAL_POSITION
    ]:
        notices.append(
            f"The patient lies {' and '.join(unusual)}. The image keeps the gantry's axes, so "
            "check left and right in the result."
        )
    return {"half_life": half_life}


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
