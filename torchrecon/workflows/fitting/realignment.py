"""A series whose frames are brought to one pose before it is fitted."""

from dataclasses import replace

import numpy as np
import torch

from torchrecon.corrections.motion.estimate import reference_frame
from torchrecon.corrections.motion.series import motion_in_series, moved_back
from torchrecon.errors import InputError
from torchrecon.geometry import Motion
from torchrecon.io import Volume, read_motion
from torchrecon.io.files import reading
from torchrecon.physics.parts.movement import doubts_of_table, summary_of

_STILL = 1e-9
_OF_THE_MAP = (
    "Realigning cannot mend the attenuation correction of frames that had moved. If you have the "
    "raw scan, reconstruct it with corrections.motion=auto."
)


def realigned(volume: Volume, source: object, reference: object) -> tuple[Volume, Motion | None]:
    """Return the series without the motion that `source` gives, and that motion.

    `source` is `none`, `auto`, a table or a `Motion`. The notices are added to the volume's.
    """
    if source in (None, "none"):
        if reference is not None:
            raise InputError("motion_reference needs motion=auto or motion=FILE.")
        return volume, None
    if volume.slice_start is not None:
        raise InputError("The slices of a frame were not measured together, so it has no one pose.")
    if source != "auto" and volume.applied.get("motion") == "applied":
        raise InputError("The series is corrected for motion already. Leave out motion=.")
    motion, notices = _motion(volume, source, reference)
    series = volume.series.astype(np.result_type(volume.data, np.float32))
    assert volume.frame_start is not None and volume.frame_duration is not None
    for frame, interval in enumerate(zip(volume.frame_start, volume.frame_duration, strict=True)):
        pose = motion.mean_matrix(*map(float, interval)).numpy()
        if np.abs(pose - np.eye(4)).max() > _STILL:
            series[frame] = moved_back(series[frame], volume.voxel_size, pose)
    notices += [_OF_THE_MAP] * bool(motion.poses.any())
    return replace(volume, data=series, notices=(*volume.notices, *notices)), motion


def _motion(volume: Volume, source: object, reference: object) -> tuple[Motion, list[str]]:
    starts, durations = (torch.tensor(each) for each in (volume.frame_start, volume.frame_duration))
    frame = reference_frame("first" if reference is None else reference, len(starts))
    if source == "auto":
        motion = motion_in_series(volume.series, volume.voxel_size, starts.numpy(), frame)
        return motion, [summary_of(motion, "masks and labels must fit that frame")]
    notices: tuple[str, ...] = ()
    if not isinstance(source, Motion):
        with reading(str(source)) as path:
            source, notices = read_motion(path)
    if reference is not None:
        source = source.relative_to(float(starts[frame]), float(durations[frame]))
    return source, [*notices, *doubts_of_table(source, starts, durations)]
