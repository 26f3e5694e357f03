"""Frames from their middles alone, which is all that PMOD's statistics and some DFT files give."""

import numpy as np
import torch

from torchrecon.errors import InputError
from torchrecon.io.files import naming
from torchrecon.io.tables.frame_files import DURATION, END, frames_beside, keep_before, read_frames
from torchrecon.io.tables.headings import Column
from torchrecon.io.tables.numerals import parse_all
from torchrecon.io.tables.sidecar import Sidecar
from torchrecon.io.tables.sidecar_times import declared_frames
from torchrecon.io.tables.table import Table
from torchrecon.kinetics.frames import Frames, check_ascending

_ROUNDING = 0.02  # of a frame's length


def frames_from_middles(
    table: Table, clock: Column, sidecar: Sidecar, given: Frames | None, until: float
) -> Frames:
    """Return the frames of a table with one time a row: given, found beside it, or worked out."""
    unit = sidecar.column_unit(clock)
    times = table.seconds(clock, unit)
    with naming(table.path):
        check_ascending("Frame", torch.from_numpy(times))
    known = given or _from_lengths(table, times, unit) or _from_neighbours(table, sidecar)
    if known is None and times[0] == 0 and not any(_holds_signal(table, clock)):
        table.notices.append(f"{table.path}: the row of zeros at time 0 was skipped.")
        table.rows, times = table.rows[1:], times[1:]
    with naming(table.path):
        if known is None:
            known, how = frames_around(times)
            table.notices.append(
                f"{table.path}: its times are taken as the frames' middles, {how}. "
                "Give the true frames with frames=FILE."
            )
        _check_agreement(times, known)
    kept = torch.from_numpy(keep_before(table, known.start.numpy(), until))
    return Frames(known.start[kept], known.duration[kept])


def _from_lengths(table: Table, times: np.ndarray, unit: str | None) -> Frames | None:
    """Return the frames of times with ends or lengths beside them: starts or middles, as fits."""
    column = table.find(END) or table.find(DURATION)
    if column is None:
        return None
    values = table.seconds(column, column.unit or unit)
    if column == table.find(END):
        readings = {"starts": (times, values - times)}
        readings["middles"] = 2 * times - values, 2 * (values - times)
    else:
        readings = {"starts": (times, values), "middles": (times - values / 2, values)}

    def gaps(reading: str) -> float:  # between the frames, and from time 0 to the first
        start, lengths = readings[reading]
        return np.abs(start[1:] - (start + lengths)[:-1]).sum() + 1e-3 * abs(start[0])

    best = min(readings, key=gaps)
    table.notices.append(f"{table.path}: its times are taken as the frames' {best}.")
    with naming(table.path):
        return Frames(*readings[best])


def _from_neighbours(table: Table, sidecar: Sidecar) -> Frames | None:
    file = frames_beside(table.path)
    if file is None:
        return declared_frames(sidecar)
    table.notices.append(f"{table.path}: the frames are those of {file.name}.")
    return read_frames(file)[0]


def _holds_signal(table: Table, clock: Column) -> list[bool]:
    cells = [table.rows[0][column.index] for column in table.columns if column != clock]
    return [any(parse_all([cell]) or ()) for cell in cells] + [len(table.rows) == 1]


def _check_agreement(times: np.ndarray, frames: Frames) -> None:
    if len(frames) != len(times):
        raise InputError(
            f"It has {len(times)} times, but there are {len(frames)} frames. "
            "Check that they belong together."
        )
    beyond = np.abs(times - frames.middle.numpy()) / frames.duration.numpy() > 0.5 + _ROUNDING
    for index in np.flatnonzero(beyond)[:1]:
        raise InputError(
            f"Its time {times[index]:g} s is not within frame {index + 1}, from "
            f"{frames.start[index]:g} to {frames.end[index]:g} s. Check their units, and that "
            "they belong together."
        )


def frames_around(middle: np.ndarray) -> tuple[Frames, str]:
    """Return frames with these middles, in s and ascending, and a sentence on how they were found.

    Frames that follow each other have `end = 2 middle - start`, which leaves only the first start
    open. A wrong one makes the lengths swing long and short, so we take the one that evens them.
    """
    if len(middle) < 2 or middle[0] <= 0:
        raise InputError(
            f"Its times begin at {middle[0]:g} s, so they are not the middles of frames. Name the "
            "columns frame_start and frame_end, or give the frames with frames=FILE."
        )
    sign = (-1.0) ** np.arange(len(middle))
    from_zero = 2 * sign * (sign * np.diff(middle, prepend=0)).cumsum()
    evenest = float(np.median(np.diff(from_zero) / np.diff(2 * sign)))
    for first in (0.0, evenest):
        lengths = from_zero - 2 * sign * first
        if _is_protocol(lengths) and first > -_ROUNDING * lengths[0]:
            sentence = f"as frames that follow each other from {first:g} s"
            return Frames(middle - lengths / 2, lengths), sentence
    spacing = np.diff(middle, prepend=-middle[0], append=np.inf)
    lengths = np.minimum(spacing[:-1], spacing[1:])
    return Frames(middle - lengths / 2, lengths), (
        "but no frames without gaps have them, so each is as long as its distance to the nearest"
    )


def _is_protocol(lengths: np.ndarray) -> bool:
    """Tell whether lengths are positive and do not swing up and down more than a protocol's do."""
    steps = np.diff(lengths)
    turns = np.diff(np.sign(steps[np.abs(steps) > 5 * _ROUNDING * np.abs(lengths[1:])]))
    return bool((lengths > 0).all() and np.count_nonzero(turns) <= min(2, len(lengths) // 5))
