"""Tables of the head's poses, from a tracker or from an earlier run."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch

from torchrecon.errors import InputError
from torchrecon.geometry.motion import Motion
from torchrecon.geometry.rigid import as_poses
from torchrecon.io.files import naming
from torchrecon.io.tables.headings import Column, as_key
from torchrecon.io.tables.table import Table, read_table, write_table

MOTION_FILE = "motion.tsv"
_TIME = ("time", "t", "frame_start", "onset", "timestamp")
_SHIFT = ("trans{}", "t{}", "{}", "d{}", "shift{}", "translation{}", "{}trans", "{}translation")
_TURN = ("rot{}", "r{}", "turn{}", "rotation{}", "{}rot", "{}rotation")
_MM = {"mm": 1.0, "cm": 10.0, "m": 1e3, "um": 1e-3, "\u03bcm": 1e-3}
_DEGREES = dict.fromkeys(("deg", "degree", "degrees", "\u00b0"), 1.0)
_DEGREES |= dict.fromkeys(("rad", "radian", "radians"), math.degrees(1))
_DEGREES |= {"mrad": math.degrees(1e-3)}
# Optical trackers write a huge number while they do not see the marker.
_LOST = 1e20
_COLUMNS = (
    "It needs time, trans_x, trans_y and trans_z, and either rot_x, rot_y and rot_z or a "
    "quaternion q0, qx, qy and qz."
)


def read_motion(path: str | Path) -> tuple[Motion, tuple[str, ...]]:
    """Read a table with a row for each pose, and return it with what was skipped, in sentences.

    Its columns are `time`, `trans_x`, `trans_y` and `trans_z`, in s and mm unless their headings
    say otherwise. The turns are `rot_x [deg]`, `rot_y [deg]` and `rot_z [deg]`, the same in
    `[rad]`, or a quaternion `q0`, `qx`, `qy` and `qz`. `geometry.Motion` says what they mean.
    """
    table = read_table(path, _TIME)
    clock = table.find(_TIME)
    assert clock is not None
    time = table.seconds(clock, clock.unit)
    shifts = np.stack([_measured(table, _SHIFT, axis, _MM, "mm") for axis in "xyz"], 1)
    poses = np.concatenate([shifts, _turns(table)], 1)
    seen, notices = (np.abs(poses) < _LOST).all(1), table.notices
    if not seen.any():
        raise InputError(f"{path}: no row has a whole pose.")
    if not seen.all():
        notices.append(
            f"{path}: {(~seen).sum():,} rows, from line {table.rows[int(seen.argmin())].line}, "
            "have no whole pose. The one before them holds."
        )
    flags = table.find(["estimated"])
    estimated = None if flags is None else table.numbers(flags)[seen] != 0
    with naming(str(path)):
        return Motion(time[seen], poses[seen], estimated), tuple(notices)


def write_motion(path: str | Path, motion: Motion) -> None:
    """Write a table that `read_motion` reads."""
    header = ["time [s]", *(f"trans_{a} [mm]" for a in "xyz"), *(f"rot_{a} [deg]" for a in "xyz")]
    columns = [motion.time, motion.poses]
    if motion.estimated is not None:
        header, columns = [*header, "estimated"], [*columns, motion.estimated]
    write_table(path, header, torch.column_stack(columns).tolist())


def _turns(table: Table) -> np.ndarray:
    parts = [table.find(names) for names in (["q0", "qw"], ["qx"], ["qy"], ["qz"])]
    if not all(parts):
        return np.stack([_measured(table, _TURN, axis, _DEGREES, None) for axis in "xyz"], 1)
    from scipy.spatial.transform import Rotation  # slow to import

    quaternions = np.stack([table.numbers(part) for part in parts if part], 1)
    lengths = np.linalg.norm(quaternions, axis=1)
    seen = (lengths > 0) & (lengths < _LOST)
    if (wrong := seen & (np.abs(lengths - 1) > 0.01)).any():
        raise InputError(
            f"{table.path}, line {table.rows[int(wrong.argmax())].line}: the quaternion has a "
            f"length of {lengths[wrong][0]:.3g}, not 1. Check its four columns."
        )
    matrices = np.full((len(seen), 4, 4), np.nan)
    if seen.any():
        matrices[seen, :3, :3] = Rotation.from_quat(np.roll(quaternions[seen], -1, 1)).as_matrix()
    return as_poses(torch.from_numpy(matrices))[:, 3:].numpy()


def _measured(
    table: Table, forms: tuple[str, ...], axis: str, units: Mapping[str, float], usual: str | None
) -> np.ndarray:
    """Return the column of one axis in our unit. Its own may be in brackets, or end its name."""
    names = [form.format(axis) for form in forms]
    endings = {join + key: unit for unit in units if (key := as_key(unit)) for join in ("", "in")}
    found = table.find([name + ending for name in names for ending in ("", *endings)])
    if found is None:
        raise InputError(f"{table.path} has no column {forms[0].format('_' + axis)}. {_COLUMNS}")
    ending = next((endings[e] for e in endings for name in names if name + e == found.key), None)
    return table.numbers(found) * _factor(table, found, found.unit or ending or usual, units)


def _factor(table: Table, column: Column, unit: str | None, units: Mapping[str, float]) -> float:
    plain = (unit or "").casefold().rstrip(".")
    if plain in units:
        return units[plain]
    fault = "does not say whether it is in degrees or in radians"
    if unit is not None:
        fault = f"has the unknown unit {unit!r}"
    first, *_ = units
    raise InputError(
        f"{table.path}: the column {column.heading!r} {fault}. Put its unit in the heading, as in "
        f"'{column.name.partition('[')[0].strip()} [{first}]'. These will do: {', '.join(units)}."
    )
