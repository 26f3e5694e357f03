"""A scan's blood as the direct methods need it, and whether it can be compared with the image."""

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.kernels.devices import moved_like
from torchrecon.kinetics import Frames, InputFunction
from torchrecon.kinetics.convolution import Convolution
from torchrecon.kinetics.input_function import LIKELY_UPTAKE
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.study import Study

_WITHOUT = {
    "decay": "The scan is not corrected for decay, which then looks like washout: Ki and VT are "
    "too low. Give study.half_life.",
    "calibration": "The scan is not calibrated, so K1, Ki and VT are right only if the blood has "
    "the image's scale. Put the calibration into factors.",
    "attenuation": "The scan is not corrected for attenuation, so K1, Ki and VT of deep tissue "
    "are too low.",
}


def blood_and_frames(study: Study, method: str, least: int = 3) -> tuple[InputFunction, Frames]:
    """Return the input function and `frames_to_fit`."""
    return InputFunction.from_study(study), frames_to_fit(study, method, least)


def frames_to_fit(study: Study, method: str, least: int = 3) -> Frames:
    """Return the frames, or refuse a scan with fewer than the `least` that `method` needs."""
    if len(study.frame_start) < least:
        raise InputError(f"{method} fits kinetics, which needs {least} frames or more. Use dct.")
    return Frames(study.frame_start, study.frame_duration)


@torch.no_grad()
def blood_notices(study: Study, image: Tensor) -> tuple[str, ...]:
    """Return the reasons to doubt kinetic maps of this scan and image."""
    applied = study.applied
    notices = [text for name, text in _WITHOUT.items() if applied[name] == "not applied"]
    blood, frames = blood_and_frames(study, "This method", least=1)
    areas = moved_like(frames.duration[None], image) @ image.flatten(1)
    # Weighted by itself, the mean is that of the bright tissue, however much air there is.
    bright = float((safe_ratio(areas, areas.sum()) * areas).sum())
    uptake = float(bright / (frames.duration @ Convolution(blood, frames).plasma))
    if uptake > 0 and not LIKELY_UPTAKE[0] < uptake < LIKELY_UPTAKE[1]:
        notices.append(
            f"The tissue is {uptake:.3g} times as high as the plasma, so the two seem to have "
            "different units, and the kinetic maps are then wrong. Give the blood in the "
            "image's unit."
        )
    return tuple(notices)
