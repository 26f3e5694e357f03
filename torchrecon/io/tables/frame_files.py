"""Frame times from a table, a sidecar or a STIR frame definition."""

import math
from pathlib import Path

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.files import naming, stem_of, user_path
from torchrecon.io.tables.number_lists import read_numbers
from torchrecon.io.tables.remarks import as_sidecar
from torchrecon.io.tables.sidecar import Sidecar, find_sidecar, read_sidecar
from torchrecon.io.tables.sidecar_times import declared_frames
from torchrecon.io.tables.table import Table, read_table
from torchrecon.io.units import is_concentration
from torchrecon.kinetics.frames import Frames

START = ("frame_start", "start", "start_time", "FrameTimesStart", "frame_start_time", "t_start")
END = ("frame_end", "end", "end_time", "FrameTimesEnd", "frame_end_time", "t_end", "stop")
DURATION = ("frame_duration", "duration", "frame_length", "length", "dur")
MIDDLE = ("frame_middle", "mid_time", "frame_mid", "frame_mid_time", "t_mid", "time", "times")

_MOST_FRAMES = 100_000


def read_frames(path: str | Path) -> tuple[Frames, tuple[str, ...]]:
    """Return the frames of a file, and what was assumed in reading it.

    The file is a JSON sidecar, a STIR `.fdef`, Turku's `.sif`, PMOD's `.acqtimes`, or a table
    with `frame_start` and either `frame_end` or `frame_duration`.
    """
    suffix = Path(path).suffix.lower()
    if suffix == ".json":
        frames = declared_frames(read_sidecar(path))
        if frames is None:
            raise InputError(f"{path} has no frame times. Add FrameTimesStart and FrameDuration.")
        return frames, ()
    if suffix == ".fdef":
        return _read_stir_frames(path), ()
    table = read_table(path, START)
    frames = frames_of(table, find_sidecar(path))
    if suffix == ".sif":
        table.notices.append(f"{path} gives the frames. Its counts are not used as weights.")
    return frames, tuple(table.notices)


def frames_beside(path: str | Path) -> Path | None:
    """Return the `.sif` or `.acqtimes` file that has a file's name, if there is one."""
    file = user_path(path).absolute()
    stem = stem_of(file)
    names = (stem + each for suffix in (".sif", ".acqtimes") for each in (suffix, suffix.upper()))
    return next((each for each in map(file.with_name, names) if each.is_file()), None)


def sif_sidecar(path: str | Path) -> Sidecar:
    """Return the isotope that a `.sif` file names, as a sidecar would; nothing for other files."""
    is_sif = Path(path).suffix.lower() == ".sif"
    return as_sidecar(read_table(path, START).remarks, path) if is_sif else Sidecar()


def frames_of(table: Table, sidecar: Sidecar, until: float = math.inf) -> Frames:
    """Return the frames of a table that start before `until`, in s.

    The other rows are removed from it, and so is a dummy first row of no length.
    """
    columns = [table.find(names) for names in (START, END, DURATION)]
    # PMOD writes the unit of the curves in the heading of the end times.
    units = [sidecar.column_unit(column) if column else None for column in columns]
    units = [None if unit and is_concentration(unit) else unit for unit in units]
    shared = next(filter(None, units), None)
    start, end, duration = (
        table.seconds(column, unit or shared) if column else None
        for column, unit in zip(columns, units, strict=True)
    )
    lengths = duration if start is None or end is None else end - start
    if start is None or lengths is None:
        raise InputError(f"{table.path} needs a column frame_end or frame_duration. Add one.")
    if duration is not None and not np.allclose(lengths, duration, rtol=0.05):
        line = table.rows[np.abs(lengths - duration).argmax()].line
        raise InputError(
            f"{table.path}, line {line}: the duration is not the end less the start. "
            "Correct it, or declare each column's unit, as in 'frame_duration [s]'."
        )
    if len(start) > 1 and start[0] == lengths[0] == 0:
        line = table.rows.pop(0).line
        table.notices.append(f"{table.path}: the frame of no length on line {line} was skipped.")
        start, lengths = start[1:], lengths[1:]
    kept = keep_before(table, start, until)
    with naming(table.path):
        return Frames(*_with_a_short_end(table, start[kept], lengths[kept]))


def _with_a_short_end(
    table: Table, start: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mend the last frame of a scan that was stopped early, given by its middle and planned length.

    It alone then reaches back into the frame before it.
    """
    overlaps = (start[:-1] + lengths[:-1] - start[1:]) / np.maximum(lengths[1:], 1e-9)
    if len(start) < 4 or not 0.05 < overlaps[-1] < 0.25 or (overlaps[:-1] > 0.05).any():
        return start, lengths
    early = overlaps[-1] * lengths[-1]
    table.notices.append(
        f"{table.path}: the last frame starts {early:g} s before the one before it ends. It is "
        "taken to have been cut short, and keeps its middle."
    )
    return np.r_[start[:-1], start[-1] + early], np.r_[lengths[:-1], lengths[-1] - 2 * early]


def keep_before(table: Table, times: np.ndarray, until: float) -> np.ndarray:
    """Remove the rows whose time is not before `until`, and return which stay."""
    kept = times < until
    if not kept.any():
        raise InputError(f"{table.path} has no frame before until={until:g} s. Raise it.")
    table.rows = [row for row, stays in zip(table.rows, kept, strict=True) if stays]
    return kept


def _read_stir_frames(path: str | Path) -> Frames:
    """Read lines of `count duration`. A count of 0 is a gap of that length."""
    count, duration = read_numbers(path, columns=2).T
    if (count < 0).any() or (count % 1).any() or not 0 < count.sum() <= _MOST_FRAMES:
        raise InputError(
            f"{path}: each line must be a whole number of frames and their length in s, "
            f"with 1 to {_MOST_FRAMES} frames in all."
        )
    repeats = count.clip(min=1).astype(int)
    lengths, is_frame = duration.repeat(repeats), (count > 0).repeat(repeats)
    with naming(path):
        return Frames((lengths.cumsum() - lengths)[is_frame], lengths[is_frame])
