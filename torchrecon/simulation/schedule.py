"""Frame schedules, as protocols write them."""

import re
from collections.abc import Sequence

import torch

from torchrecon.errors import InputError, check_count
from torchrecon.kinetics import Frames
from torchrecon.kinetics.interpolation import interpolate

_RUN = re.compile(r"(?:([1-9]\d{0,4})x)?(\d+\.?\d*|\.\d+)s?")


def parse_schedule(schedule: str | float | Sequence[float], count: int | None = None) -> Frames:
    """Return the frames of `"6x5 3x10"` (six of 5 s, then three of 10 s), or of a list of lengths.

    With `count`, equal frames keep their length. Unequal ones are cut anew into that many over
    the same time, short where they were short.
    """
    frames = Frames.consecutive(_durations(schedule) if isinstance(schedule, str) else schedule)
    if count is None:
        return frames
    check_count("frames", count)
    if len(frames.duration.unique()) == 1:
        return Frames.consecutive(frames.duration[:1].repeat(count))
    edges = torch.cat([frames.start[:1], frames.end])
    old, new = (torch.linspace(0, 1, n + 1, dtype=edges.dtype) for n in (len(frames), count))
    return Frames.consecutive(interpolate(new, old, edges).diff())


def _durations(schedule: str) -> list[float]:
    compact = re.sub(r"\s*[x*\u00d7]\s*", "x", schedule.lower())
    durations = []
    for run in re.split(r"[\s,+]+", re.sub(r"\s+s\b", "s", compact).strip()):
        match = _RUN.fullmatch(run)
        if match is None:
            raise InputError(
                f"Cannot read {run!r} in the schedule {schedule!r}. Write runs of frames in s, "
                "such as 6x5+3x10 for six of 5 s and three of 10 s."
            )
        durations += [float(match[2])] * int(match[1] or 1)
    return durations
