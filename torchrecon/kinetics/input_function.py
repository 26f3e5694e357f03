"""The arterial input function: measured, modelled, or taken from the image."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError, check_positive
from torchrecon.kinetics.frames import MINUTE, Frames, check_ascending
from torchrecon.kinetics.interpolation import interpolate
from torchrecon.physics.conversion import as_vector
from torchrecon.physics.study import Study

# Blood may stop this share of the scan before its end; the last sample is then held.
_SHORTFALL = 0.05
# The area under a bright tissue curve over that under plasma. A slip of 1000 leaves this range.
LIKELY_UPTAKE = 0.01, 100.0


@dataclass(frozen=True, eq=False, repr=False)
class InputFunction:
    """Blood curves, linear between their samples and corrected for decay to time 0.

    Samples may be uneven, noisy and negative. If the first comes after time 0, the curves rise
    to it from 0 at time 0. Before they begin they are 0.

    Attributes:
        time: Of each sample, in s, ascending.
        plasma: The parent tracer in plasma, in the unit of the tissue curves.
        whole_blood: All activity in blood, for the blood volume term; by default `plasma`.
        delay: How much later the tracer reaches the tissue than the sampling site, in s.
        units: The unit of both curves, such as `kBq/mL`, if it is known.
    """

    time: Tensor
    plasma: Tensor
    whole_blood: Tensor = None  # type: ignore[assignment]
    _: KW_ONLY
    delay: float = 0.0
    units: str | None = None

    def __post_init__(self) -> None:
        time = as_vector("blood_time", self.time)
        check_ascending("Blood sample", time)
        if len(time) < 2:
            raise InputError("An input function needs at least two blood samples.")
        if not math.isfinite(self.delay):
            raise InputError(f"delay must be a number of seconds, not {self.delay!r}.")
        whole_blood = self.plasma if self.whole_blood is None else self.whole_blood
        object.__setattr__(self, "time", time)
        for name, curve in (("plasma", self.plasma), ("whole_blood", whole_blood)):
            object.__setattr__(self, name, as_vector(name, curve, len(time), "blood_time"))
        if not (self.plasma > 0).any():
            raise InputError("The plasma curve is never above zero. Check the blood data.")

    @classmethod
    def measured(
        cls,
        time: Any,
        plasma: Any,
        whole_blood: Any = None,
        parent_fraction: Any = None,
        *,
        units: str | None = None,
    ) -> InputFunction:
        """Return the input of total plasma and its parent fraction. NaN marks a missing sample.

        Gaps are bridged linearly. The fraction starts from 1 at time 0 and holds its last value.
        Without whole blood, total plasma stands in for it.
        """
        time = as_vector("blood_time", time)
        check_ascending("Blood sample", time)
        total = _bridged("plasma", time, plasma, 0.0)
        blood = total if whole_blood is None else _bridged("whole blood", time, whole_blood, 0.0)
        parent = total
        if parent_fraction is not None:
            parent = total * _bridged("parent fraction", time, parent_fraction, 1.0)
        sampled = time <= time[~_samples(plasma).isnan()][-1]
        return cls(time[sampled], parent[sampled], blood[sampled], units=units)

    @classmethod
    def feng(
        cls,
        amplitudes: tuple[float, float, float] = (851.1225, 21.8798, 20.8113),
        rates: tuple[float, float, float] = (4.133859, 0.1190996, 0.01043449),
        *,
        until: float = 7200.0,
        delay: float = 0.0,
        units: str | None = None,
    ) -> InputFunction:
        """Return Feng's bolus, `(A1 t - A2 - A3) e^(-r1 t) + A2 e^(-r2 t) + A3 e^(-r3 t)`.

        `t` is in min and the rates in 1/min. The defaults are the usual ones for FDG. It is
        sampled up to `until` s, finely enough to be exact to about 1e-5.
        """
        span = math.log1p(check_positive("until", until) / 5)
        time = 5 * torch.linspace(0, span, math.ceil(span / 0.005), dtype=torch.float64).expm1()
        minutes = time / MINUTE
        (ramp, first, second), decays = amplitudes, [(-rate * minutes).exp() for rate in rates]
        plasma = (ramp * minutes - first - second) * decays[0]
        plasma = plasma + first * decays[1] + second * decays[2]
        return cls(time, plasma.clamp_min(0), delay=delay, units=units)

    @classmethod
    def from_region(
        cls, series: Tensor, mask: Tensor, frames: Frames, *, units: str | None = None
    ) -> InputFunction:
        """Return the mean of a blood pool in `series`, `(frames, ...)`, at the frames' middles.

        It is whole blood, with no correction for metabolites or partial volume.
        """
        if mask.shape != series.shape[1:] or not mask.any():
            raise InputError(f"mask must mark some voxels of the grid {tuple(series.shape[1:])}.")
        curve = series[:, mask.bool()].mean(1)
        time = torch.cat([frames.middle, frames.end[-1:]])
        return cls(time, torch.cat([curve, curve[-1:]]), units=units)

    @classmethod
    def from_study(cls, study: Study) -> InputFunction:
        """Return the blood that came with a scan."""
        if study.blood_time is None or study.plasma is None:
            raise InputError(
                "The scan has no blood data, and kinetic models need a plasma input function. "
                "Add blood_time and plasma to the scan, or give study.plasma=FILE."
            )
        return cls(study.blood_time, study.plasma, study.blood, units=study.units)  # type: ignore[arg-type]

    def delayed(self, seconds: float) -> InputFunction:
        """Return the same curves, reaching the tissue `seconds` later."""
        return replace(self, delay=self.delay + seconds)

    def scaled(self, factor: float | Tensor, units: str | None = None) -> InputFunction:
        """Return both curves times `factor`, one number or one a sample, in the unit `units`."""
        plasma, whole_blood = factor * self.plasma, factor * self.whole_blood
        return replace(self, plasma=plasma, whole_blood=whole_blood, units=units or self.units)

    def corrected_for_decay(self, half_life: float) -> InputFunction:
        """Return samples that were not corrected for decay, corrected to time 0; in s."""
        return self.scaled(2 ** (self.time / check_positive("half_life", half_life)))

    def undispersed(self, constant: float) -> InputFunction:
        """Undo a convolution with `exp(-t / constant) / constant`, in s: add `constant dc/dt`."""
        constant = check_positive("dispersion", constant, or_zero=True)
        place = torch.arange(len(self.time))
        before, after = (place - 1).clamp_min(0), (place + 1).clamp_max(len(place) - 1)
        # This difference keeps the area, however uneven the samples are.
        plasma, whole_blood = (
            curve
            + constant * (curve[after] - curve[before]) / (self.time[after] - self.time[before])
            for curve in (self.plasma, self.whole_blood)
        )
        return replace(self, plasma=plasma, whole_blood=whole_blood)

    def extrapolated(self, until: float) -> InputFunction:
        """Return the curves continued to `until` s, by an exponential through their later half."""
        last = float(self.time[-1])
        if until - self.delay <= last:
            return self
        later = torch.linspace(last, until - self.delay, 33, dtype=torch.float64)[1:]
        plasma, whole_blood = (
            torch.cat([curve, _exponential_tail(self.time, curve, later)])
            for curve in (self.plasma, self.whole_blood)
        )
        time = torch.cat([self.time, later])
        return replace(self, time=time, plasma=plasma, whole_blood=whole_blood)

    def check_covers(self, frames: Frames) -> None:
        """Refuse blood that ends well before the scan does, or that begins after it."""
        last, end = float(self.time[-1]), float(frames.end[-1])
        if last < (1 - _SHORTFALL) * end:
            cure = "Give later samples, leave out the late frames, or fit with extrapolate=true."
            if 0.5 < last * MINUTE / end < 3:
                cure = "Its times look like minutes: give them in s, or declare their unit."
            raise InputError(
                f"The blood samples end at {last:g} s, before the scan ends at {end:g} s. {cure}"
            )
        if self.time[0] + self.delay >= end:
            raise InputError(
                f"The blood samples begin at {self.time[0] + self.delay:g} s, after the scan ends "
                f"at {end:g} s. Count both from the injection."
            )

    def knots(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the corners of the curves as the tissue sees them: time, plasma, whole blood."""
        time, plasma, whole_blood = (
            torch.nn.functional.pad(values, (int(self.time[0] > 0), 0))
            for values in (self.time, self.plasma, self.whole_blood)
        )
        return time + self.delay, plasma, whole_blood

    def __repr__(self) -> str:
        return f"InputFunction({len(self.time)} samples to {self.time[-1]:g} s, {self.units})"


def _samples(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.cpu().double()
    return torch.from_numpy(np.array(values, float))


def _bridged(name: str, time: Tensor, samples: Any, at_injection: float) -> Tensor:
    values = _samples(samples)
    if values.shape != time.shape or values.isnan().all():
        raise InputError(f"The {name} needs a value or NaN for each of the {len(time)} times.")
    known = ~values.isnan()
    when, values = time[known], values[known]
    if when[0] > 0:
        when = torch.cat([when.new_zeros(1), when])
        values = torch.cat([values.new_full((1,), at_injection), values])
    return interpolate(time, when, values)


def _exponential_tail(time: Tensor, curve: Tensor, later: Tensor) -> Tensor:
    late = (time >= min(time[-1] / 2, time[-2])) & (curve > 0)
    if late.sum() < 2:
        return curve[-1].clamp_min(0).expand(len(later))
    centre, logarithm = time[late].mean(), curve[late].log()
    slope = ((time[late] - centre) * logarithm).sum() / (time[late] - centre).square().sum()
    return (logarithm.mean() + slope.clamp_max(0) * (later - centre)).exp()
