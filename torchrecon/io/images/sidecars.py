"""What a PET-BIDS sidecar adds to an image."""

from dataclasses import replace

import numpy as np
from nibabel import orientations

from torchrecon.errors import InputError
from torchrecon.io.images.axes import with_slice_times
from torchrecon.io.tables.sidecar import Sidecar
from torchrecon.io.tables.sidecar_times import declared_decay, declared_frames
from torchrecon.io.units import is_suv_by_weight
from torchrecon.io.volume import Volume
from torchrecon.kinetics import Frames


def with_sidecar(volume: Volume, sidecar: Sidecar) -> Volume:
    """Return an image with what its own file lacks of times, unit, decay state and corrections."""
    volume = with_corrections(replace(volume, units=volume.units or sidecar.units), sidecar)
    is_timed = volume.frame_start is not None and volume.frame_duration is not None
    try:
        return _with_decay(volume, sidecar) if is_timed else _with_times(volume, sidecar)
    except InputError as error:
        if volume.data.ndim == 4 and not is_timed:
            raise
        # One volume, such as an attenuation map, is of use without its times.
        return replace(
            volume, notices=(*volume.notices, f"The sidecar's times are not used. {error}")
        )


def with_corrections(volume: Volume, sidecar: Sidecar) -> Volume:
    """Return an image with the corrections that a sidecar lists, and what its SUV stands for."""
    volume = replace(volume, applied={**volume.applied, **sidecar.applied})
    by_weight = is_suv_by_weight(volume.units) and sidecar.get("SUVType") in (None, "BW")
    if volume.suv_factor or not by_weight or not sidecar.dose or not sidecar.body_weight:
        return volume
    return replace(volume, suv_factor=sidecar.dose / (1000 * sidecar.body_weight))


def _with_decay(volume: Volume, sidecar: Sidecar) -> Volume:
    """Fill in the decay state of an image that has its own frames, and so its own clock."""
    assert volume.frame_start is not None
    notices: list[str] = []
    frames = declared_frames(sidecar)
    decay = declared_decay(sidecar, frames, notices)
    if frames is not None:
        decay = decay.shifted(float(volume.frame_start[0] - frames.start.numpy()[0]))
    return replace(
        volume,
        decay=decay.in_unit(volume.units) | volume.decay,
        notices=(*volume.notices, *notices),
    )


def _with_times(volume: Volume, sidecar: Sidecar) -> Volume:
    notices = scale_notices(sidecar)
    frames = None if volume.gated else declared_frames(sidecar)
    # A mean or a mask may lie beside the sidecar of its series.
    if frames is not None and (volume.data.ndim == 4 or len(frames) == 1):
        volume = with_slice_timing(retimed(volume, frames), sidecar)
    decay = volume.decay | declared_decay(sidecar, frames, notices).in_unit(volume.units)
    return replace(volume, decay=decay, notices=(*volume.notices, *notices))


def scale_notices(sidecar: Sidecar) -> list[str]:
    """Return a notice of a ScaleFactor, which converters record after they have applied it."""
    if (sidecar.factors("ScaleFactor") == 1).all():
        return []
    return ["The sidecar's ScaleFactor is taken to be in the image's values already."]


def retimed(volume: Volume, frames: Frames) -> Volume:
    """Return an image with other frame times. Its slices keep their places within each frame."""
    start, duration = frames.start.numpy(), frames.duration.numpy()
    timed = replace(volume, frame_start=start, frame_duration=duration)
    if volume.slice_start is None or volume.frame_start is None:
        return timed
    return replace(timed, slice_start=volume.slice_start + (start - volume.frame_start)[:, None])


def with_slice_timing(volume: Volume, sidecar: Sidecar) -> Volume:
    """Return an image whose slices start at their `SliceTiming` after each frame's start."""
    offsets = sidecar.numbers("SliceTiming")
    if offsets is None or not np.ptp(offsets) or volume.slice_start is not None:
        return volume
    assert volume.frame_start is not None and volume.frame_duration is not None
    direction = sidecar.text("SliceEncodingDirection") or "k"
    axis = "ijk".find(direction[0])
    fits = volume.affine is not None and axis >= 0 and offsets.min() >= 0
    if fits and volume.affine is not None:
        along = int(orientations.io_orientation(volume.affine)[axis, 0])
        fits = volume.data.shape[-1 - along] == len(offsets)
    if not fits:
        notice = "The sidecar's SliceTiming does not fit the image's slices, and is not used."
        return replace(volume, notices=(*volume.notices, notice))
    start = volume.frame_start[:, None] + offsets[:: -1 if direction.endswith("-") else 1]
    duration = np.broadcast_to(volume.frame_duration[:, None], start.shape)
    return with_slice_times(volume, start, duration, axis)
