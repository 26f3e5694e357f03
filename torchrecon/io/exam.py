"""Who was scanned, when and with what: what DICOM and PET-BIDS ask for beside the image."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from numbers import Real
from typing import Any

from torchrecon.errors import InputError, check_choice, check_positive
from torchrecon.io.decay import half_life_of
from torchrecon.io.wall_clock import DAY, seconds_of

_IDENTITY = {"patient_name": "PatientName", "patient_id": "PatientID"}
_LONGEST_TEXT = 64
_MOST_MEGABECQUERELS, _MOST_KILOGRAMS = 1e5, 1000
_LONGEST_WAIT = 60 * DAY
OPTIONS = ("like", *_IDENTITY, "weight", "tracer", "radionuclide", "dose", "time_zero", "injection")


@dataclass(frozen=True, kw_only=True)
class Exam:
    """What is known of an examination. None is unknown.

    Attributes:
        identity: The patient and the study, as in `Volume.identity`.
        time_zero: The scan's time 0 in s, as `seconds_of` counts. Under a day, it has no date.
        injection: In s after time 0.
        dose: The activity at the injection, in Bq.
        manufacturer, model: Of the scanner.
    """

    identity: Mapping[str, str] = field(default_factory=dict)
    time_zero: float | None = None
    injection: float | None = None
    dose: float | None = None
    tracer: str | None = None
    radionuclide: str | None = None
    manufacturer: str | None = None
    model: str | None = None

    def with_options(self, options: Mapping[str, Any]) -> Exam:
        """Return it with what the user gave in place of what the files said."""
        for name in options:
            check_choice("exam option", name, OPTIONS)
        given = {name: value for name, value in options.items() if value is not None}
        identity = {
            key: _text(name, given[name]) for name, key in _IDENTITY.items() if name in given
        }
        known: dict[str, Any] = vars(self) | {"identity": {**self.identity, **identity}}
        known |= {
            name: _text(name, given[name]) for name in given.keys() & {"tracer", "radionuclide"}
        }
        if "radionuclide" in given and half_life_of(known["radionuclide"]) is None:
            raise InputError(
                f"exam.radionuclide {known['radionuclide']!r} is not known. Name it as in F-18 or "
                "Tc-99m, or leave it out."
            )
        if "weight" in given:
            weight = _amount("weight", given["weight"], "kg", _MOST_KILOGRAMS)
            known["identity"]["PatientWeight"] = f"{weight:g}"
        if "dose" in given:
            known["dose"] = 1e6 * _amount("dose", given["dose"], "MBq", _MOST_MEGABECQUERELS)
        if "time_zero" in given:
            known["time_zero"] = _moment("time_zero", given["time_zero"])
        if "injection" in given:
            known["injection"] = _injection(given["injection"], known["time_zero"])
        return Exam(**known)


def _text(name: str, value: object) -> str:
    text = str(value).strip()
    if len(text.encode(errors="replace")) > _LONGEST_TEXT or "\\" in text or not text.isprintable():
        raise InputError(
            f"exam.{name} must be one line of at most {_LONGEST_TEXT} bytes without a backslash, "
            f"as DICOM demands, not {text!r}."
        )
    return text


def _amount(name: str, value: object, unit: str, most: float) -> float:
    amount = check_positive(f"exam.{name}, in {unit},", value)
    if amount > most:
        raise InputError(f"exam.{name} is {amount:g}, which is too much. Give it in {unit}.")
    return amount


def _moment(name: str, value: object) -> float:
    """Return a local date and time in s. A date alone would pass for its midnight."""
    text = str(value).strip()
    try:
        moment = datetime.fromisoformat(text) if len(text) > len("2024-05-17") else None
    except ValueError:
        moment = None
    if moment is None or moment.year < 1900:
        raise InputError(
            f"exam.{name} must be a date and a time, such as 2024-05-17T09:30:00, not {text!r}."
        )
    return seconds_of(moment.date(), moment.time())


def _injection(value: object, time_zero: float | None) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        after = float(value)
    else:
        moment = _moment("injection", value)
        if time_zero is None or time_zero < DAY:
            raise InputError(
                "exam.injection is a date, but that of the scan is not known. Give exam.time_zero "
                "too, or give the injection in seconds after time 0, such as -3600."
            )
        after = moment - time_zero
    if not math.fabs(after) < _LONGEST_WAIT:
        raise InputError(
            f"exam.injection is {after / DAY:.0f} days from time 0. Check it and exam.time_zero."
        )
    return after
