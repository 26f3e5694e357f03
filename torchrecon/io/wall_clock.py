"""Dates and times of day as headers give them, and the injection's place among them."""

import math
import re
from datetime import date, datetime, time

from torchrecon.io.decay import SAME_TIME

DAY = 86400.0
EPOCH = datetime(1800, 1, 1)
_EARLY = 3600.0  # s. A scan may begin this long before the injection.
_MOST_HALF_LIVES = 12
_LONGEST_WAIT = 30 * DAY


def seconds_of(day: date | None, moment: time | None) -> float:
    """Return a date and a time in s, or NaN without the time. A time alone is under one day."""
    if moment is None:
        return math.nan
    clock = 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6
    return DAY * (day.toordinal() - EPOCH.toordinal() if day else 0) + clock


def time_of_day(text: str) -> float:
    """Return `hh:mm:ss`, `hh:mm` or `hhmmss` in s after midnight, or NaN."""
    match = re.fullmatch(r"(\d\d?):?(\d\d)(?::?(\d\d?(?:\.\d*)?))?", text.strip())
    return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3] or 0) if match else math.nan


def near(moment: float, anchor: float) -> float:
    """Return the time of day of `moment` on the day that puts it nearest to `anchor`."""
    return anchor + (moment - anchor + DAY / 2) % DAY - DAY / 2


def injection_of(
    stated: float, start: float, end: float, half_life: float | None, notices: list[str]
) -> float | None:
    """Return the injection of a scan from `start` to `end`, if the `stated` one can be true.

    Dates are often absent, or were shifted for some fields only when a file was anonymised. Then
    the time of day decides.
    """
    if math.isnan(stated) or math.isnan(start):
        return None
    longest = _LONGEST_WAIT if half_life is None else _MOST_HALF_LIVES * half_life
    dated = min(stated, start) >= DAY
    if dated and start - longest <= stated < end and (stated % DAY or start - stated < _EARLY):
        return stated
    wait = (start - stated + _EARLY) % DAY - _EARLY
    placeholder = stated % DAY == 0 and wait >= _EARLY
    if placeholder or wait > longest or start - wait >= end:
        notices.append(
            "The file's injection time cannot be true, and is not used: it is after the scan, "
            "midnight to the second, or so early that the tracer would have decayed."
        )
        return None
    if dated or (half_life or 0) > DAY / 4:
        notices.append(
            "The date of the injection is missing or cannot be true. By its time of day, it is "
            f"taken to be {wait:.0f} s before the scan."
        )
    return start - wait


def wait_since(stated: float, start: float, half_life: float | None, notices: list[str]) -> float:
    """Return the time from a `stated` injection to a scan's `start`, or NaN if it is not known."""
    injection = injection_of(stated, start, math.inf, half_life, notices)
    return math.nan if injection is None else start - injection


def clock_notice(first: float, injection: float | None) -> str:
    """Return the sentence that says where times count from. The first frame is at `first`."""
    if injection is None:
        return (
            "Frame times count from the start of the scan, as the time of the injection is not "
            "known. If it was earlier, give a fit scan_start=SECONDS."
        )
    return (
        "Frame times count from the injection time in the header, by which the first frame starts "
        f"at {first - injection:.0f} s. If that is wrong, give a fit scan_start=SECONDS."
    )


def time_zero_notice(wait: float, *, corrects_decay: bool) -> str:
    """Return the sentences for a raw scan that began `wait` s after the injection, or NaN."""
    notice = f"Time 0 is the start of the scan{', and decay is corrected to it' * corrects_decay}."
    if math.isnan(wait):
        notice += " The time of the injection is not known."
    elif abs(wait) < SAME_TIME:
        notice += " That is also the time of the injection."
    else:
        notice += (
            f" The injection was {abs(wait):.0f} s {'earlier' if wait > 0 else 'later'}. A fit "
            f"counts from it, but after torchrecon convert it needs scan_start={wait:.0f}."
        )
    return notice
