"""From blood curves that were each sampled at their own times to one input function."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from torchrecon.errors import InputError
from torchrecon.kinetics.blood_models import BloodFit, fit_blood_model
from torchrecon.kinetics.input_function import InputFunction

_CONTINUOUS_SPACING, _CONTINUOUS_COUNT = 10.0, 30  # an autosampler's: at most so many s apart
_MISMATCH = 0.1  # between an autosampler and manual samples, beyond which the user is told
_ARRIVED = 0.1  # of the peak. Before blood reaches it, a ratio to blood is noise.
_BOLUS = 45.0  # s. A bolus can pass unseen between samples that are further apart.
_LATEST_BOLUS = 600.0  # s. A later peak is that of an infusion.
_NEEDED = {
    "parent_fraction": "the parent fraction, or of both parent and total plasma",
    "plasma_ratio": "whole blood, and of total plasma or its ratio to that",
}


@dataclass(frozen=True, eq=False)
class Samples:
    """Values at ascending times in s, with NaN where one is missing.

    Attributes:
        automatic: Whether they are declared to be an autosampler's, however few they are.
    """

    time: np.ndarray
    values: np.ndarray
    automatic: bool = False

    @property
    def known(self) -> Samples:
        return self[~np.isnan(self.values)]

    @property
    def is_continuous(self) -> bool:
        """Whether they come from an autosampler, by their name or their number."""
        return self.automatic or self.is_dense

    @property
    def is_dense(self) -> bool:
        time = self.known.time
        return len(time) >= _CONTINUOUS_COUNT and np.median(np.diff(time)) <= _CONTINUOUS_SPACING

    def __getitem__(self, which: np.ndarray) -> Samples:
        return replace(self, time=self.time[which], values=self.values[which])

    def at(self, time: np.ndarray) -> np.ndarray:
        """Interpolate linearly, holding the first and the last value."""
        return np.interp(time, self.known.time, self.known.values)

    def spans(self, time: np.ndarray) -> np.ndarray:
        return (time >= self.known.time[0]) & (time <= self.known.time[-1])

    def covers(self, time: np.ndarray) -> np.ndarray:
        """Tell which times lie between samples that are too close for a bolus to pass unseen."""
        gaps = np.diff(self.known.time, append=np.inf)
        before = np.searchsorted(self.known.time, time, side="right") - 1
        return self.spans(time) & (gaps[before] <= _BOLUS)

    def scaled(self, factor: float | np.ndarray) -> Samples:
        return replace(self, values=factor * self.values)

    def undispersed(self, constant: float) -> Samples:
        """Undo a convolution with `exp(-t / constant) / constant`: return `c + constant dc/dt`."""
        known = self.known
        return replace(
            known, values=known.values + constant * np.gradient(known.values, known.time)
        )


def input_of(
    recorded: dict[str, list[Samples]], units: str | None, models: Mapping[str, str] | None = None
) -> tuple[InputFunction, list[str], list[BloodFit]]:
    """Return an input function, what was assumed as sentences that lack their subject, and fits.

    `recorded` has the recordings of each of `plasma`, `parent_plasma`, `whole_blood`,
    `parent_fraction` and `plasma_ratio` (to whole blood) that were measured. `models` names
    the curve to fit through either of the last two, in place of straight lines.
    """
    models, fits = models or {}, []
    assumed = [note for role, parts in recorded.items() for note in _mismatch(role, parts)]
    curves = {role: joined(parts) for role, parts in recorded.items()}
    total, parent, whole = map(curves.get, ("plasma", "parent_plasma", "whole_blood"))
    fraction, ratio = curves.get("parent_fraction"), curves.get("plasma_ratio")
    time = np.unique(np.concatenate([curve.time for curve in curves.values()]))

    def modelled(role: str, samples: Samples) -> Samples:
        if role not in models:
            return samples
        known, origin = samples.known, min(float(time[0]), 0.0)
        fits.append(fit_blood_model(role, models[role], known.time, known.values, origin))
        return Samples(time, fits[-1](time))

    if ratio and (total or parent):
        assumed.append("has plasma itself, so the ratio of plasma to whole blood is not used.")
    if parent:
        # A few samples of the parent give its share, and the denser curves give the shape.
        is_sparse = any(_shows_more(curve, parent) for curve in (total, whole) if curve)
        fraction = _ratio(parent, total) if total and (is_sparse or models) else None
        parent = None if fraction else parent
    elif not fraction:
        assumed.append("has no parent fraction: all plasma counts as parent.")
    fraction = fraction and modelled("parent_fraction", fraction)

    plasma = parent or total
    if plasma is None:
        assert whole is not None and ratio is not None
        plasma = whole.scaled(modelled("plasma_ratio", ratio).at(whole.time))
    elif whole and (_shows_more(whole, plasma) or (not parent and "plasma_ratio" in models)):
        ratio, how = _measured_ratio(plasma, recorded["whole_blood"])
        if ratio and not parent and "plasma_ratio" in models:
            ratio, how = (
                modelled("plasma_ratio", ratio),
                "gives plasma as whole blood times a ratio.",
            )
        plasma, whole = _shaped_by_blood(
            plasma, whole, ratio or Samples(time[:1], np.ones(1)), time
        )
        assumed.append(how)
    for role in models.keys() - {fit.role for fit in fits}:
        raise InputError(f"{role}={models[role]} needs samples of {_NEEDED[role]}. Leave it out.")
    whole = whole or (total if parent else None)
    if whole is None:
        assumed.insert(0, "has no whole blood: plasma stands in for it.")
    columns = (curve and _on_grid(curve, time) for curve in (plasma, whole, fraction))
    return InputFunction.measured(time, *columns, units=units), assumed, fits


def missed_peak(blood: InputFunction) -> tuple[str, ...]:
    """Return a notice if the samples are too few to show the peak of the plasma."""
    time, plasma = blood.time.numpy(), blood.plasma.detach().numpy()
    top = int(plasma.argmax())
    high = int(np.argmax((plasma >= plasma[top] / 2) & (time > 0)))
    since = np.concatenate([[0], time[:-1].clip(min=0)])  # where the gap before each sample begins
    jumps = since[high] == 0 or plasma[high - 1] < _ARRIVED * plasma[top]
    after = time[min(top + 1, len(time) - 1)]
    if top == 0:
        finding = f"The first blood sample, at {time[0]:g} s, is the highest"
    elif jumps and time[high] - since[high] > _BOLUS:
        finding = f"No blood sample lies between {since[high]:g} and {time[high]:g} s"
    elif time[top] <= _LATEST_BOLUS and time[top] - since[top] > 2 * _BOLUS:
        finding = f"No blood sample lies between {since[top]:g} and {time[top]:g} s"
    elif jumps and top == high and after - time[top] > 2 * _BOLUS:
        finding = f"No blood sample lies between {time[top]:g} and {after:g} s"
    else:
        return ()
    return (
        f"{finding}, so the peak may be missing. Plasma is taken to be linear between samples, "
        "which biases every parameter: add the early samples if there are any.",
    )


def joined(parts: list[Samples]) -> Samples:
    """Return one curve of several recordings. Where an autosampler is dense, it alone counts."""
    first, *others = sorted(parts, key=lambda part: not part.is_continuous)
    covering = [first] if first.is_continuous else []
    whole = first.known if others else first
    for part in (each.known for each in others):
        new = ~np.isin(part.time, whole.time)
        for sampler in covering:
            new &= ~sampler.covers(part.time)
        covering += [part] if part.is_continuous else []
        time = np.concatenate([whole.time, part.time[new]])
        whole = Samples(time, np.concatenate([whole.values, part.values[new]]))[time.argsort()]
    return whole


def _mismatch(role: str, parts: list[Samples]) -> list[str]:
    sampler = next((part for part in parts if part.is_continuous), None)
    manual = next((part.known for part in parts if not part.is_continuous), None)
    if sampler is None or manual is None:
        return []
    shared = manual[sampler.spans(manual.time) & (manual.values > 0)]
    share = sampler.at(shared.time).sum() / shared.values.sum() if len(shared.time) else 1
    if abs(share - 1) <= _MISMATCH:
        return []
    return [
        f"has {role.replace('_', ' ')} from an autosampler that reads {share:.0%} of the manual "
        "samples of the same times. It is not rescaled: check the calibration of both."
    ]


def _shows_more(curve: Samples, sparse: Samples) -> bool:
    """Tell whether `curve` shows a shape that the samples of `sparse` are too few or late for."""
    curve, sparse = curve.known, sparse.known
    begins = sparse.time[np.argmax(sparse.values > 0)]
    peaks_unseen = curve.time[curve.values.argmax()] < begins
    return curve.values.max() > 0 and (peaks_unseen or len(curve.time) > 2 * len(sparse.time))


def _ratio(above: Samples, below: Samples) -> Samples | None:
    """Return a ratio at the times of `above` that `below` spans, once the tracer has arrived."""
    above, below = above.known, below.known
    arrival = below.time[np.argmax(below.values >= _ARRIVED * below.values.max())]
    usable = below.spans(above.time) & (above.time >= arrival)
    above = above[usable & (above.values > 0) & (below.at(above.time) > 0)]
    return above.scaled(1 / below.at(above.time)) if len(above.time) else None


def _measured_ratio(plasma: Samples, recordings: list[Samples]) -> tuple[Samples | None, str]:
    """Return plasma over whole blood, where both were sampled, and how it will be used."""
    # Tubes that were counted with the plasma give a ratio that no second calibration enters.
    tubes = [part for part in recordings if not part.is_continuous]
    ratio = (_ratio(plasma, joined(tubes)) if tubes else None) or _ratio(plasma, joined(recordings))
    if ratio is None:
        return None, (
            "has no plasma while whole blood was sampled, so whole blood stands in for it there."
        )
    return ratio, (
        "has few plasma samples, so plasma is whole blood times their ratio, which before "
        f"{ratio.time[0]:g} s is held at {ratio.values[0]:.3g}."
    )


def _shaped_by_blood(
    plasma: Samples, whole: Samples, ratio: Samples, time: np.ndarray
) -> tuple[Samples, Samples]:
    """Return plasma as whole blood times their ratio, and whole blood for as long as either."""
    end = whole.known.time[-1]
    early = time[whole.spans(time)]
    shaped = Samples(early, whole.at(early) * ratio.at(early))
    rest = plasma.known[~whole.spans(plasma.known.time)]
    late = rest[rest.time > end]
    parts = [whole.known, late.scaled(1 / ratio.at(late.time))]
    return joined([shaped, rest]), joined(parts)


def _on_grid(curve: Samples, time: np.ndarray) -> np.ndarray:
    values = np.full(len(time), np.nan)
    values[np.searchsorted(time, curve.time)] = curve.values
    return values
