"""The decay state of tissue curves, as a sidecar declares it."""

import math

from torch import Tensor, full_like

from torchrecon.errors import InputError, check_positive
from torchrecon.io.tables.sidecar import Sidecar
from torchrecon.kinetics.frames import Frames


def decay_correction(
    sidecar: Sidecar, frames: Frames, half_life: float | None = None, corrected: bool | None = None
) -> tuple[Tensor, tuple[str, ...]]:
    """Return what brings each frame to the decay state of time 0, and a notice if it is not 1.

    `half_life`, in s, and `corrected` override the sidecar. Where nothing says otherwise, the
    curves count as corrected already.
    """
    reference = 0.0
    if corrected is None:
        none_applied = (sidecar.text("DecayCorrection") or "").upper() == "NONE"
        declared = sidecar.flag("ImageDecayCorrected")
        corrected = not none_applied if declared is None else declared
        if (moment := sidecar.numbers("ImageDecayCorrectionTime")) is not None:
            reference = float(moment[0])
    if corrected and not reference:
        return full_like(frames.start, 1), ()
    state = f"corrected for decay to {reference:g} s" if corrected else "not corrected for decay"
    rate = math.log(2) / known_half_life(sidecar, half_life, f"The tissue curves are {state}")
    notices = (f"The tissue curves were {state}: they are now corrected to time 0.",)
    if corrected:
        return full_like(frames.start, rate * reference).exp(), notices
    decayed = rate * frames.duration
    return (rate * frames.start).exp() * decayed / -(-decayed).expm1(), notices


def known_half_life(sidecar: Sidecar, given: float | None, why: str) -> float:
    """Return the half-life that was given, or else the sidecar's. `why` says what needs it."""
    half_life = sidecar.half_life if given is None else given
    if half_life is None:
        raise InputError(f"{why}, but the half-life is not known. Give half_life=SECONDS.")
    return check_positive("half_life", half_life)
