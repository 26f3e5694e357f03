"""The frames, the injection and the decay state that a PET-BIDS sidecar gives.

Its times count from TimeZero. Its own keys come first, and then those that converters copy from
DICOM.
"""

import math
from dataclasses import replace

import numpy as np

from torchrecon.io.decay import Decay, implied_references, same_reference, settled_half_life
from torchrecon.io.files import naming
from torchrecon.io.tables.sidecar import Sidecar
from torchrecon.io.units import seconds_per
from torchrecon.io.wall_clock import injection_of, near, time_of_day
from torchrecon.kinetics.frames import Frames

_DECAY_FACTORS = ("DecayCorrectionFactor", "DecayFactor")
_ZEROS = ("TimeZero", "SeriesTime", "AcquisitionTime")


def declared_frames(sidecar: Sidecar) -> Frames | None:
    """Return the frames, or None if the sidecar has no times."""
    start, duration = _seconds(sidecar, "FrameTimesStart"), _seconds(sidecar, "FrameDuration")
    if duration is None:
        if start is not None:
            raise sidecar.wrong("FrameTimesStart", "given together with FrameDuration")
        return None
    with naming(sidecar.sources["frameduration"]):
        if start is None:
            return Frames.consecutive(duration, _moment(sidecar, "ScanStart") or 0.0)
        start = start + frames_lag(sidecar)
        return Frames(start, duration.repeat(len(start)) if len(duration) == 1 else duration)


def frames_lag(sidecar: Sidecar) -> float:
    """Return ScanStart if the frames count from it, as no frame begins before the scan."""
    scan = _moment(sidecar, "ScanStart") or 0.0
    return scan if scan > 1 and _moment(sidecar, "FrameTimesStart") == 0 else 0.0


def declared_half_life(sidecar: Sidecar, notices: list[str]) -> float | None:
    """Return the radionuclide's half-life in s, as stated or from its name."""
    stated = _moment(sidecar, "RadionuclideHalfLife")
    return settled_half_life(stated, sidecar.text("TracerRadionuclide"), notices)


def declared_decay(sidecar: Sidecar, frames: Frames | None, notices: list[str]) -> Decay:
    """Return the decay state. `frames` give the start of the scan if the sidecar does not."""
    event = (sidecar.text("DecayCorrection") or "").upper()
    half_life = declared_half_life(sidecar, notices)
    injection = _injection(sidecar, half_life, notices)
    if frames_lag(sidecar):
        notices.append("FrameTimesStart begins before ScanStart, and is taken to count from it.")
    reference = _moment(sidecar, "ImageDecayCorrectionTime")
    if reference is None and event == "ADMIN":
        reference = injection
    elif reference is None and event == "START":
        starts = [_moment(sidecar, key) for key in ("ScanStart", "FrameTimesStart")]
        starts.append(None if frames is None else float(frames.start[0]))
        reference = next((each for each in starts if each is not None), None)
    factors = next((f for f in map(sidecar.factors, _DECAY_FACTORS) if (f > 1).any()), None)
    corrected = sidecar.flag("ImageDecayCorrected")
    if corrected is None and event in ("NONE", "START", "ADMIN"):
        corrected = event != "NONE"
    if corrected is None and (factors is not None or reference is not None):
        corrected = True
    decay = Decay(
        corrected=corrected, reference=reference, half_life=half_life, injection=injection
    )
    if corrected and factors is not None:
        return _checked_by_factors(decay, factors, sidecar, notices)
    return decay


def _checked_by_factors(
    decay: Decay, factors: np.ndarray, sidecar: Sidecar, notices: list[str]
) -> Decay:
    """Compare the reference with the one that the scanner's own decay factors lead back to."""
    start, duration = _seconds(sidecar, "FrameTimesStart"), _seconds(sidecar, "FrameDuration")
    if start is None or duration is None or decay.half_life is None:
        return decay
    one_each = len(factors) == len(start) and len(duration) in (1, len(start))
    if not one_each or min(*duration, *factors) <= 0:
        return decay
    rate = math.log(2) / decay.half_life
    implied = implied_references(factors, start + frames_lag(sidecar), duration, rate)

    def fits(reference: float | None) -> bool:
        return reference is not None and same_reference(implied, reference, duration, rate)

    if fits(decay.reference):
        return decay
    # Converters write ImageDecayCorrectionTime as 0, also where the series began before TimeZero.
    is_stated = sidecar.get("ImageDecayCorrectionTime") is not None
    series = near(time_of_day(str(sidecar.get("SeriesTime"))), _time_zero(sidecar))
    found = series - _time_zero(sidecar) if is_stated else float(np.median(implied))
    if not fits(found):
        notices.append(
            "The sidecar's decay factors do not fit its frame times and its decay correction. "
            "They are not used: check FrameTimesStart and ImageDecayCorrectionTime."
        )
        return decay
    if decay.reference is not None:
        notices.append(
            f"By the sidecar's decay factors the values are corrected to {found:.0f} s, and not "
            f"to {decay.reference:g} s. The factors are believed."
        )
    return replace(decay, reference=found)


def _injection(sidecar: Sidecar, half_life: float | None, notices: list[str]) -> float | None:
    """Return InjectionStart, or else what the times of day that converters copy make of it."""
    if (stated := _moment(sidecar, "InjectionStart")) is not None:
        return stated
    zero, typed = _time_zero(sidecar), time_of_day(str(sidecar.get("RadiopharmaceuticalStartTime")))
    injection = injection_of(typed, zero, math.inf, half_life, notices)
    return None if injection is None else injection - zero


def _time_zero(sidecar: Sidecar) -> float:
    if sidecar.flag("TimeZeroIsPlaceholder") and sidecar.get("TimeZero") == "00:00:00":
        return math.nan
    zeros = (time_of_day(str(sidecar.get(key))) for key in _ZEROS)
    return next((each for each in zeros if not math.isnan(each)), math.nan)


def _moment(sidecar: Sidecar, key: str) -> float | None:
    """Return a time in s after TimeZero. People also write it as a time of day."""
    text, zero = sidecar.get(key), _time_zero(sidecar)
    if isinstance(text, str) and ":" in text and not math.isnan(time_of_day(text) + zero):
        return near(time_of_day(text), zero) - zero
    values = _seconds(sidecar, key)
    return None if values is None else float(values[0])


def _seconds(sidecar: Sidecar, key: str) -> np.ndarray | None:
    values = sidecar.numbers(key)
    return None if values is None else values * seconds_per(sidecar.text(f"{key}Units"))
