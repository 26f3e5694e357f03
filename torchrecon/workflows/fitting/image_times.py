"""The times and the decay state of a series: from its file, its sidecars and the options."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io import Volume
from torchrecon.io.decay import SAME_TIME, Decay
from torchrecon.io.images.sidecars import retimed, scale_notices, with_slice_timing
from torchrecon.io.tables.frame_files import frames_beside
from torchrecon.io.tables.sidecar import Sidecar
from torchrecon.io.tables.sidecar_times import declared_decay, declared_frames
from torchrecon.kinetics import Frames
from torchrecon.workflows.fitting.clock import Clock, clock_of
from torchrecon.workflows.fitting.options import FitOptions
from torchrecon.workflows.fitting.tissue import given_frames

_TAKEN_AS_CORRECTED = (
    "The series does not say whether it is corrected for decay, and is taken to be. "
    "If it is not, give decay_corrected=false."
)
_LEFT_TO_DECAY = (
    "The reconstruction did not correct for decay, and the half-life is not known. The series is "
    "fitted as it is, so the rates absorb the decay. Give half_life=SECONDS; or, if the counts "
    "were corrected already, decay_corrected=true."
)


def image_times(volume: Volume, sidecar: Sidecar, options: FitOptions) -> tuple[Volume, Clock]:
    """Return the series with the frames that hold for it, and their clock."""
    notices = scale_notices(sidecar)
    own = _own_frames(volume)
    frames = _chosen_frames(volume, sidecar, options, notices)
    declared = declared_decay(sidecar, frames, notices)
    time_zero = -((volume.decay | declared).injection or 0.0)
    decay = _moved(volume.decay, own, frames, notices)
    with suppress(InputError):  # frames= stands in for a sidecar's broken times
        theirs = declared_frames(sidecar)
        if theirs is not None and options.frames is None and volume.decay.injection is None:
            # The file's own frames count from the scan's start: only the sidecar has the injection.
            declared = declared.shifted(float(frames.start[0] - theirs.start[0]))
        else:
            declared = _moved(declared, theirs, frames, notices)
    decay |= declared.in_unit(volume.units)
    if options.decay_corrected is None and decay.corrected is None:
        notices.append(_TAKEN_AS_CORRECTED)
    # Only our own results list the resolution. Their counts may have come corrected: no refusal.
    from_counts = "resolution" in volume.applied and volume.applied.get("decay") == "not applied"
    unknown = decay.half_life is None and options.half_life is None
    if from_counts and unknown and options.decay_corrected is None:
        decay = replace(decay, corrected=None)
        notices.append(_LEFT_TO_DECAY)
    clock = clock_of(frames, decay, options, time_zero=time_zero)
    volume = with_slice_timing(retimed(volume, frames), sidecar)
    return volume, replace(clock, notices=(*notices, *clock.notices))


def slice_frames(volume: Volume) -> Iterator[tuple[Frames, np.ndarray]]:
    """Yield each set of frames of a series, and which slices were measured in it."""
    slices = volume.series.shape[1]
    if volume.slice_start is None or volume.slice_duration is None:
        yield Frames(volume.frame_start, volume.frame_duration), np.ones(slices, bool)
        return
    times = np.concatenate([volume.slice_start, volume.slice_duration]).round(2)
    _, firsts, group = np.unique(times, axis=1, return_index=True, return_inverse=True)
    for number, index in enumerate(firsts):
        frames = Frames(volume.slice_start[:, index], volume.slice_duration[:, index])
        yield frames, group.ravel() == number


def _own_frames(volume: Volume) -> Frames | None:
    """Return the frames of the file itself, unless it has none or they make no sense."""
    if volume.frame_start is not None and volume.frame_duration is not None:
        with suppress(InputError):
            return Frames(volume.frame_start, volume.frame_duration)
    return None


def _chosen_frames(
    volume: Volume, sidecar: Sidecar, options: FitOptions, notices: list[str]
) -> Frames:
    """Return the first there is of `frames=`, `sidecar=`, the file's own and its sidecar's."""
    frames = given_frames(options.frames, notices)
    if frames is None and options.sidecar is not None:
        frames = declared_frames(sidecar)
    if frames is None and volume.frame_start is not None and volume.frame_duration is not None:
        frames = Frames(volume.frame_start, volume.frame_duration)
    frames = declared_frames(sidecar) if frames is None else frames
    if frames is None and isinstance(options.image, str):
        frames = given_frames(frames_beside(options.image), notices)
    if frames is None:
        raise InputError(
            "The series has no frame times. Put a sidecar of the same name beside it, with "
            "FrameTimesStart and FrameDuration, or give frames=FILE."
        )
    if len(frames) != len(volume.series):
        source = options.name_of("sidecar" if options.frames is None else "frames")
        raise InputError(
            f"The series has {len(volume.series)} frames, but {source} has times for "
            f"{len(frames)}. Check that they belong together."
        )
    return frames


def _moved(decay: Decay, old: Frames | None, new: Frames, notices: list[str]) -> Decay:
    """Return a decay state for the same frames on another clock, which starts at the injection.

    The scanner corrected for the time between its reference and each frame, whatever that frame
    is now said to start at. So the reference moves with the frames.
    """
    if old is None or len(old) != len(new):
        return decay
    was, now = float(old.start[0]), float(new.start[0])
    if abs(now - was) < SAME_TIME:
        return decay
    if decay.injection is not None and abs(was - decay.injection - now) > 2 * SAME_TIME:
        notices.append(
            f"By its own files the series starts {was - decay.injection:g} s after the injection, "
            f"but the frames that were given start at {now:g} s. Those are used."
        )
    reference = decay.reference
    same_frames = np.allclose(old.duration, new.duration, rtol=0.05)
    if reference is not None and (same_frames or abs(reference - was) < SAME_TIME):
        reference += now - was
    return replace(decay, reference=reference, injection=0.0)
