"""One clock and one decay state for the tissue and the blood: those of the injection."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import check_positive
from torchrecon.io.decay import SAME_TIME, Decay, known_half_life
from torchrecon.io.units import is_suv
from torchrecon.kinetics import Frames, InputFunction
from torchrecon.workflows.fitting.options import FitOptions

_ARRIVED = 0.1  # of the peak
_LONG_BEFORE = 60.0  # s. Blood that appears this late after an injection can still be its bolus.


@dataclass(frozen=True, kw_only=True)
class Clock:
    """How the times and values of the tissue's file become those of the injection.

    Attributes:
        decay: The tissue's state, with the `injection` at which the fit's clock starts.
        time_zero: PET-BIDS' TimeZero, from which its blood counts, in s after the injection.
        notices: What is done to the tissue, in sentences.
    """

    decay: Decay
    time_zero: float = 0.0
    notices: tuple[str, ...] = ()

    def frames(self, frames: Frames) -> Frames:
        """Return the file's frames, counted from the injection."""
        return Frames(frames.start - (self.decay.injection or 0.0), frames.duration)

    def factors(self, frames: Frames) -> Tensor:
        """Return what corrects each of the file's frames for decay to the injection."""
        return torch.from_numpy(self.decay.factors(frames.start.numpy(), frames.duration.numpy()))

    def half_life(self, why: str) -> float:
        """Return the half-life, which must be known. `why` says what needs it."""
        return known_half_life(self.decay.half_life, why)

    def factor_from_time_zero(self, units: str | None) -> float:
        """Return what takes blood that is corrected to TimeZero back to the injection.

        SUV needs none, since its dose has decayed as far.
        """
        half_life = self.decay.half_life
        return 1.0 if half_life is None or is_suv(units) else 2 ** (self.time_zero / half_life)

    def blood(
        self, blood: InputFunction, corrected: bool, units: str | None
    ) -> tuple[InputFunction, tuple[str, ...]]:
        """Return blood in `units` from the injection and corrected to it, and what was assumed."""
        notices: tuple[str, ...] = ()
        if zero := self.time_zero:
            apart = f"The files count from {zero:+g} s after the injection (TimeZero)"
            if self._counts_from_time_zero(blood):
                origin, blood = "that time", replace(blood, time=blood.time + zero)
                if corrected:
                    blood = blood.scaled(self.factor_from_time_zero(units))
            else:
                origin = "the injection, as its times fit only that"
                self.half_life(apart)
            notices = (f"{apart}. The blood's times and decay are taken to refer to {origin}.",)
        if not corrected:
            half_life = self.half_life("The blood is not corrected for decay")
            blood = blood.corrected_for_decay(half_life)
        return blood, notices

    def _counts_from_time_zero(self, blood: InputFunction) -> bool:
        """Tell PET-BIDS' clock from the injection's, by when the tracer appears on it."""
        arrival = float(blood.time[blood.plasma >= _ARRIVED * blood.plasma.max()][0])
        if self.time_zero > _LONG_BEFORE:
            return bool(blood.time[0] < -self.time_zero / 2) or arrival < 0
        return arrival + self.time_zero >= 0


def clock_of(frames: Frames, decay: Decay, options: FitOptions, *, time_zero: float = 0.0) -> Clock:
    """Return the clock of a tissue whose files give these frames and this state."""
    notices = []
    first = float(frames.start[0])
    if options.half_life is not None:
        decay = replace(decay, half_life=check_positive("half_life", options.half_life))
    if options.scan_start is not None:
        decay = replace(decay, injection=first - options.scan_start)
        if time_zero:  # it was worked out from the injection time that is now corrected
            time_zero = options.scan_start - first
    injection = decay.injection or 0.0
    open_ended = decay.corrected and decay.reference is None and options.decay_corrected is None
    if open_ended and first - injection - time_zero > _LONG_BEFORE:
        notices.append(
            "The files do not say to which time the tissue is corrected for decay: it is taken to "
            "be the blood's. If it is the scan's start, say so in ImageDecayCorrectionTime."
        )
    if options.decay_corrected is not None:
        known = decay.corrected and decay.half_life is not None
        reference = decay.reference if known else None
        decay = replace(decay, corrected=options.decay_corrected, reference=reference)
    if decay.corrected is not False:
        late = time_zero if decay.reference is None else decay.reference - injection
        # Without a half-life, tissue and blood can still share the state of TimeZero.
        shared = decay.half_life is None and abs(late - time_zero) < SAME_TIME
        decay = replace(decay, corrected=True, reference=injection + (0.0 if shared else late))
    clock = Clock(decay=decay, time_zero=time_zero)
    if abs(injection) >= SAME_TIME:
        notices.append(
            f"Times count from the injection: the first frame starts at {first - injection:g} s."
        )
    if (clock.factors(frames) != 1).any():
        notices.append(
            f"The tissue curves were {decay.describe()}: they are now corrected to the injection, "
            f"time 0, with a half-life of {decay.half_life:g} s."
        )
    return replace(clock, notices=tuple(notices))


def gap_notices(frames: Frames) -> tuple[str, ...]:
    """Return a notice of pauses between frames, which may be a converter's slip."""
    gaps = (frames.start[1:] - frames.end[:-1]).numpy()
    real = gaps > np.maximum(2 * SAME_TIME, 0.05 * frames.duration[:-1].numpy())
    if not real.any():
        return ()
    first = int(real.argmax())
    return (
        f"There is a gap after {real.sum()} of the {len(frames)} frames, {gaps[real].sum():g} s in "
        f"all; the first runs from {frames.end[first]:g} to {frames.start[first + 1]:g} s. If the "
        "scan ran without a pause, the times are wrong: the starts may be the frames' middles, or "
        "be in another unit than the durations.",
    )
