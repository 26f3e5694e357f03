"""From the axes of a file to the project's, for the voxels and for the times of the slices."""

import math
from dataclasses import replace

import numpy as np
from nibabel import affines, orientations

from torchrecon.errors import InputError
from torchrecon.io.decay import SAME_TIME
from torchrecon.io.volume import OUR_AXES, Volume

NOT_RESAMPLED = "and is not resampled"
GATED = "The series is gated: its frames are phases of a cycle, and not successive times."


def oriented_volume(data: np.ndarray, affine: np.ndarray, notices: list[str]) -> Volume:
    """Return the volume of voxels `(i, j, k[, frames])` that `affine` places in RAS+ mm."""
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError("The voxel size or orientation is zero or not a number. Mend the header.")
    turn = orientations.ornt_transform(orientations.io_orientation(affine), OUR_AXES)
    turned = affine @ orientations.inv_ornt_aff(turn, data.shape[:3])
    width, height, thickness = affines.voxel_sizes(turned)
    tilt = math.degrees(affines.obliquity(affine).max())
    if tilt > 1:
        notices = [*notices, f"The image is tilted by {tilt:.0f} degrees, {NOT_RESAMPLED}."]
    data = np.ascontiguousarray(orientations.apply_orientation(data, turn).T)
    return Volume(data, (thickness, height, width), affine=affine, notices=tuple(notices))


def with_slice_times(
    volume: Volume, start: np.ndarray, duration: np.ndarray, axis: int = 2
) -> Volume:
    """Return a volume with the times, `(frames, slices)`, of the slices along a file's axis."""
    frames, earliest = np.arange(len(start)), start.argmin(1)
    volume = replace(
        volume, frame_start=start[frames, earliest], frame_duration=duration[frames, earliest]
    )
    spread = max(np.ptp(start, axis=1).max(), np.ptp(duration, axis=1).max())
    if spread < SAME_TIME:
        return volume
    assert volume.affine is not None
    direction, sign = orientations.io_orientation(volume.affine)[axis]
    notice = f"The times of the slices differ by up to {spread:g} s, as between bed positions"
    if direction != 2:
        notice += ", but the slices are not transverse: all get the times of the earliest."
        return replace(volume, notices=(*volume.notices, notice))
    return replace(
        volume,
        slice_start=start[:, :: int(sign)].copy(),
        slice_duration=duration[:, :: int(sign)].copy(),
        notices=(*volume.notices, f"{notice}. Each slice keeps its own."),
    )
