"""The checks of a scan's motion against its frames and its grid."""

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.geometry.motion import Motion
from torchrecon.physics.parts.base import Geometry
from torchrecon.physics.parts.timing import Timing

# In mm and degrees: no pose of a head in a scanner is farther from another.
_FARTHEST = 200.0, 90.0
# In the same units: a table that never comes this near to no motion may be of absolute poses.
_NEAR = 5.0
# As a share of the scan: a tracker that stops or pauses for longer is worth a warning.
_LONG_PAUSE = 0.02
_TO_REFER = (
    "Poses must count from the one in which the attenuation map was taken. To count them from a "
    "frame's, give its number as motion_reference."
)


def motion_findings(motion: Motion, timing: Timing, geometry: Geometry) -> list[str]:
    """Refuse motion that cannot be this scan's, and return what the user should know of it."""
    if not isinstance(motion, Motion):
        raise InputError(
            "motion must be a table of poses, as io.read_motion reads it, or a geometry.Motion. "
            "To estimate it, use corrections.motion=auto."
        )
    if (geometry.slices or 1) == 1 and motion.poses[:, 2:5].any():
        raise InputError(
            "A single slice can move only within its plane: along x and y, and about z. Set the "
            "other three numbers of each pose to 0."
        )
    if motion.reference is not None:
        return [summary_of(motion, "the attenuation map is taken to fit that frame")]
    return doubts_of_table(motion, timing.frame_start, timing.frame_duration)


def doubts_of_table(motion: Motion, starts: Tensor, durations: Tensor) -> list[str]:
    """Return a warning if the clock or the size of given poses does not suit these frames."""
    return _of_clock(motion, starts, float(starts[-1] + durations[-1])) + _of_size(motion)


def summary_of(motion: Motion, consequence: str) -> str:
    """Say what an estimate found, and what follows from its reference."""
    assert motion.estimated is not None
    if not motion.estimated.any():
        return (
            "No motion was estimated: that needs two frames with enough counts, of a head that the "
            "image holds."
        )
    shift, turn = motion.poses.view(-1, 2, 3).norm(dim=2).amax(0).tolist()
    found = "No head motion was found."
    if motion.poses.any():
        found = (
            f"The head moved by up to {shift:.1f} mm and {turn:.1f} degrees. The images show it as "
            f"it lay in frame {motion.reference}, and {consequence}."
        )
    if motion.estimated.all():
        return found
    frames = ", ".join(str(frame + 1) for frame in (~motion.estimated).nonzero()[:, 0].tolist())
    return f"{found} Too noisy to be estimated, and given the nearest frame's pose: frame {frames}."


def _of_clock(motion: Motion, starts: Tensor, end: float) -> list[str]:
    time, start = motion.time, float(starts[0])
    spans = (
        f"The motion is given from {time[0]:g} to {time[-1]:g} s, and the frames run from "
        f"{start:g} to {end:g} s."
    )
    cure = "Its times must be in s on the clock of the frames, unless their heading has a unit."
    if time[0] >= end or (len(time) > 1 and time[-1] < start):
        raise InputError(f"{spans} {cure}")
    slack = _LONG_PAUSE * (end - start)
    if time[0] > start + slack or time[-1] < starts[-1] - slack or time[-1] > 3 * end - 2 * start:
        return [f"{spans} Where it has no pose, the nearest holds. {cure}"]
    pauses = time.clamp(start, end).diff()
    if len(time) > 3 * len(starts) and pauses.max() > max(slack, 20 * float(pauses.median())):
        return [
            f"The motion has no sample for {pauses.max():g} s after {time[pauses.argmax()]:g} s. "
            "The pose before that holds meanwhile."
        ]
    return []


def _of_size(motion: Motion) -> list[str]:
    sizes = motion.poses.view(-1, 2, 3).norm(dim=2)
    if not (sizes.amax(1).min() > _NEAR or (sizes > torch.tensor(_FARTHEST)).any()):
        return []
    (near, low), (far, high) = sizes.amin(0).tolist(), sizes.amax(0).tolist()
    return [
        f"The motion has shifts of {near:.3g} to {far:.3g} mm and turns of {low:.3g} to "
        f"{high:.3g} degrees. Check its units. {_TO_REFER}"
    ]
