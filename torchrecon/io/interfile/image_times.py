"""The frames, the injection and the decay state of an Interfile image, in each dialect's keys."""

import math
import re
from datetime import date, time
from typing import Any

import numpy as np

from torchrecon.io.decay import Decay, settled_half_life
from torchrecon.io.interfile.header import Header, parse_numbers
from torchrecon.io.wall_clock import DAY, injection_of, seconds_of, time_of_day

_GATES = ("time windows", "gates", "respiratory gates", "cardiac gates")
_LONGEST_RELATIVE = 30 * DAY  # scanners also write the reading of a clock there
_HALF_LIVES = ("isotope gamma halflife", "radionuclide halflife", "isotope halflife")


def gates_of(header: Header) -> int:
    """Return the number of gates that each frame is split into."""
    return math.prod(max(header.count(f"number of {key}", 1, minimum=0), 1) for key in _GATES)


def is_gated(header: Header) -> bool:
    """Tell whether the images are the phases of a cycle."""
    return gates_of(header) > 1 or header.word("type of data") in ("gated", "gspect")


def frames_of(header: Header) -> int:
    """Return the number of time frames. The standard has groups of frames in place of them."""
    frames = header.count("number of time frames", header.count("matrix size [4]", 1))
    groups = header.count("number of frame groups", 1, minimum=0)
    return frames if frames > 1 else max(groups, 1)


def wall_clock(header: Header, event: str) -> float:
    """Return the date and time of an event such as `study` in s, or NaN."""
    clock = time_of_day(header.starting(f"{event} time") or "")
    try:
        year, month, day = map(int, re.findall(r"\d+", header.starting(f"{event} date") or ""))
        return seconds_of(date(year, month, day), time()) + clock
    except (ValueError, OverflowError):
        return clock


def time_fields(header: Header, frames: int, origin: float) -> dict[str, Any]:
    """Return the times and the decay state of a `Volume`.

    They count from the injection if the header has its time, and else from `origin`, the
    time of day at which the study began.
    """
    start, duration = _frame_times(header, frames)
    half_life = half_life_in(header)
    began = wall_clock(header, "study")
    end = math.inf if start is None or duration is None else began + (start + duration).max()
    stated = wall_clock(header, "tracer injection")
    injected = injection_of(stated, origin, end, half_life, header.notices)
    zero = origin if injected is None else injected
    late = 0.0 if math.isnan(began - zero) else began - zero
    relative = header.number("relative time of tracer injection (sec)", 0)
    if injected is None and 0 < abs(relative) < _LONGEST_RELATIVE:
        injected = zero = began + relative
        late = -relative
    injection = None if injected is None else 0.0
    start = None if start is None else start + late
    corrected, reference = _decay_state(header, zero, late, start)
    decay = Decay(
        corrected=corrected, reference=reference, half_life=half_life, injection=injection
    )
    return {"frame_start": start, "frame_duration": duration, "decay": decay}


def listed_corrections(header: Header) -> dict[str, bool | None]:
    """Return which corrections the header says were made, and which were not."""
    listed = header.word("applied corrections")
    found: dict[str, bool | None] = {}
    for name in ("attenuation", "scatter", "decay"):
        flag = next(iter(header.every(f"{name} corrected")), "").lower()[:1]
        method = header.word(f"method of {name} correction")
        said = {"y": True, "n": False}.get(flag, method != "none" if method else None)
        found[name] = name in listed or said
    return found


def has_decay_mode(header: Header) -> bool:
    """Tell whether 'decay correction' says that one was made."""
    return header.word("decay correction") not in ("", "none", "no", "n")


def _frame_times(header: Header, frames: int) -> tuple[np.ndarray | None, np.ndarray | None]:
    times = header.frame_times(frames)
    duration = times.get("frame_duration", _each(header, "image duration (sec)", frames))
    start = times.get("frame_start")
    for key in ("image start time (sec)", "image relative start time (sec)"):
        start = _each(header, key, frames) if start is None else start
    if duration is None or not duration.any():
        return None, None
    if frames > 1 and (start is None or not np.ptp(start)):
        header.notices.append("The header has no start for each frame: they are taken to follow.")
        pauses = [
            _each(header, f"pause between {of} (sec)", frames) for of in ("images", "frame groups")
        ]
        steps = duration + sum(each for each in pauses if each is not None)
        start = (0 if start is None else start) + steps.cumsum() - steps
    return start, duration


def _each(header: Header, key: str, frames: int) -> np.ndarray | None:
    """Return a value for each frame from a key that is numbered, repeated, a list or single."""
    if f"{key} [{frames}]" in header:
        return np.array([header.number(f"{key} [{frame + 1}]") for frame in range(frames)])
    values = [value for text in header.every(key) for value in parse_numbers(key, text)]
    if len(set(values)) == 1:
        return np.full(frames, values[0])
    return np.array(values) if len(values) == frames else None


def half_life_in(header: Header) -> float | None:
    """Return the half-life in s that is stated, or that of the nuclide."""
    stated = next((text for key in _HALF_LIVES if (text := header.starting(key))), None)
    nuclide = header.starting("isotope name") or header.starting("radionuclide name")
    seconds = parse_numbers("halflife", stated)[0] if stated else None
    return settled_half_life(seconds, nuclide, header.notices)


def _decay_state(
    header: Header, zero: float, began: float, start: np.ndarray | None
) -> tuple[bool | None, float | None]:
    """Return whether the image is corrected, and to when: by default, to the study's start."""
    mode = header.word("decay correction")
    corrected = has_decay_mode(header) if mode else listed_corrections(header)["decay"]
    if not corrected:
        return corrected, None
    if mode == "frame" and start is not None and len(start) == 1:
        return True, float(start[0])
    stated = wall_clock(header, "decay correction reference") - zero
    if math.isnan(stated) and mode not in ("", "y", "yes"):
        header.notices.append(f"'decay correction := {mode}' is taken to mean the study's start.")
    return True, began if math.isnan(stated) else stated
