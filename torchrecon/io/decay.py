"""Radioactive decay: half-lives, and the decay state of an image or of curves."""

from __future__ import annotations

import math
import re
import unicodedata
from dataclasses import dataclass, replace

import numpy as np

from torchrecon.errors import InputError, check_positive
from torchrecon.io.units import is_suv
from torchrecon.physics.nuclides import LONGER_UNITS, NUCLIDES

_HALF_LIVES = {
    spelling: half_life
    for symbol, mass, element, half_life in NUCLIDES
    for name in (symbol, element)
    for spelling in (name + mass, mass + name)
}
SAME_TIME = 0.5  # s. Headers round their clock times to seconds.
ROUNDED_CLOCKS = 3.0  # s. By so much can times differ that were worked out from several of them.


@dataclass(frozen=True, kw_only=True)
class Decay:
    """What a file says about decay. Times are in s on the clock of its frames; None is unknown.

    Attributes:
        corrected: Whether the values are corrected for decay.
        reference: The time to which they are corrected.
        half_life: Of the radionuclide.
        injection: The time of the injection.
    """

    corrected: bool | None = None
    reference: float | None = None
    half_life: float | None = None
    injection: float | None = None

    def __or__(self, nearer: Decay) -> Decay:
        return replace(self, **{name: v for name, v in vars(nearer).items() if v is not None})

    def in_unit(self, units: str | None) -> Decay:
        """Return the state of values in this unit.

        SUV divides by a dose that has decayed as far as the values, which undoes their reference.
        """
        is_relative = is_suv(units) and self.corrected is not False
        return replace(self, reference=self.injection) if is_relative else self

    def shifted(self, seconds: float) -> Decay:
        """Return the same state on a clock that reads so much more."""
        reference, injection = (
            None if each is None else each + seconds for each in (self.reference, self.injection)
        )
        return replace(self, reference=reference, injection=injection)

    def factors(self, start: np.ndarray, duration: np.ndarray) -> np.ndarray:
        """Return what brings the values of frames to the decay state of the injection.

        With the decay constant `r`, that is `exp(r reference)` for corrected values, and else
        `exp(r start) r duration / (1 - exp(-r duration))`, with times from the injection. Values
        of an unknown state count as corrected to it, and an unknown injection is at time 0.
        """
        injection = self.injection or 0.0
        late = 0.0 if self.reference is None else self.reference - injection
        if self.corrected is not False and abs(late) < SAME_TIME:
            return np.ones(np.shape(start))
        rate = math.log(2) / known_half_life(self.half_life, f"The values are {self.describe()}")
        with np.errstate(over="ignore"):
            factors = np.exp(rate * np.full(np.shape(start), late))
            if self.corrected is False:
                factors = np.exp(rate * (start - injection + mean_time(rate, duration)))
        if not (np.abs(np.log(factors)) < 30).all():
            raise InputError(
                f"With a half-life of {self.half_life:g} s, nothing is left of the tracer by the "
                "end of the scan. Check the times, and give the half-life in s with half_life=."
            )
        return factors

    def describe(self) -> str:
        """Return the state in words, to follow "The values are"."""
        if not self.corrected:
            return "of unknown decay state" if self.corrected is None else "not corrected for decay"
        if self.reference is None:
            return "corrected for decay"
        late = self.reference - (self.injection or 0.0)
        if self.injection is None:
            return f"corrected for decay to {late:g} s"
        when = f"{abs(late):.0f} s {'after' if late > 0 else 'before'} " * (abs(late) >= SAME_TIME)
        return f"corrected for decay to {when}the injection"


def mean_time(rate: float, duration: np.ndarray) -> np.ndarray:
    """Return when, after a frame's start, an activity that decays at `rate` is at its mean."""
    return np.log(rate * duration / -np.expm1(-rate * duration)) / rate


def implied_references(
    factors: np.ndarray, start: np.ndarray, duration: np.ndarray, rate: float
) -> np.ndarray:
    """Return the time to which each frame is corrected, by the decay factor that it was given."""
    return start + mean_time(rate, duration) - np.log(factors) / rate


def same_reference(
    implied: np.ndarray, reference: np.ndarray | float, duration: np.ndarray, rate: float
) -> bool:
    """Tell whether `implied_references` are at `reference`, as nearly as headers can say."""
    # Factors are rounded, and makers differ on the mean time of a frame.
    slack = max(ROUNDED_CLOCKS, 0.002 / rate) + rate * duration**2 / 12
    return bool((np.abs(implied - reference) < slack).all())


def half_life_of(nuclide: str | None) -> float | None:
    """Return the half-life in s of a name such as `F-18`, `11C` or `^99m^Technetium`."""
    text = unicodedata.normalize("NFKC", nuclide or "").lower()
    names = (re.sub(r"[\W_]", "", each) for each in (text, *re.split(r"[][()]", text)))
    return next((_HALF_LIVES[name] for name in names if name in _HALF_LIVES), None)


def settled_half_life(
    stated: float | None, nuclide: str | None, notices: list[str]
) -> float | None:
    """Return the half-life that a file states, or else that of the nuclide that it names."""
    listed = half_life_of(nuclide)
    if stated is None or not 0 < stated < math.inf:
        return listed
    if listed is None or abs(stated / listed - 1) < 0.03:
        return stated
    if any(abs(stated * unit / listed - 1) < 0.03 for unit in LONGER_UNITS.values()):
        notices.append(f"The half-life of {stated:g} is not in s: {listed:g} s is used.")
        return listed
    notices.append(
        f"The file gives a half-life of {stated:g} s, which is used, but {nuclide} has "
        f"{listed:g} s. Check the radionuclide."
    )
    return stated


def known_half_life(half_life: float | None, why: str) -> float:
    """Return a half-life that must be known. `why` says what needs it."""
    if half_life is None:
        raise InputError(f"{why}, but the half-life is not known. Give half_life=SECONDS.")
    return check_positive("half_life", half_life)
