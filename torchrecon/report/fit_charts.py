"""The charts of a kinetic fit: its input, its curves and its residuals."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
import torch
from markupsafe import Markup
from torch import Tensor

from torchrecon.kinetics import Fit, Flag, Frames, InputFunction
from torchrecon.kinetics.blood_models import BloodFit
from torchrecon.kinetics.frames import MINUTE
from torchrecon.kinetics.interpolation import interpolate
from torchrecon.report.charts import Series, line_chart
from torchrecon.report.page import Section

_MOST_SAMPLES = 400
_TIME = "Time (min)"
_GREY = 8
_AXES = {
    "patlak": ("Plasma area / plasma (min)", "Tissue / plasma"),
    "logan": ("Plasma area / tissue (min)", "Tissue area / tissue (min)"),
    "ref_patlak": ("Reference area / reference (min)", "Tissue / reference"),
    "ref_logan": (
        "(Reference area + reference / k2') / tissue (min)",
        "Tissue area / tissue (min)",
    ),
}


@dataclass(frozen=True, eq=False)
class FitRun:
    """A fit of `curves`, `(frames, count)`: regions with `names`, or voxels with `maps`.

    Attributes:
        reference: The name and the curve of the reference region, if the model has one.
        position: Where the axes of the maps point in the patient, if that is known.
    """

    model: str
    result: Fit
    curves: Tensor
    frames: Frames
    blood: InputFunction | None
    units: str | None = None
    names: Sequence[str] = ()
    maps: Mapping[str, np.ndarray] = field(default_factory=dict)
    voxel_size: Sequence[float] = (1.0, 1.0, 1.0)
    _: KW_ONLY
    reference: tuple[str, Tensor] | None = None
    blood_fits: Sequence[BloodFit] = ()
    position: str | None = None

    @property
    def minutes(self) -> Tensor:
        return self.frames.middle / MINUTE

    @property
    def activity(self) -> str:
        return self.units or "Activity"


def input_section(run: FitRun) -> Section | None:
    """Return the charts of what the curves were fitted against."""
    if run.reference is not None:
        name, curve = run.reference
        mean = Series("Mean of the fitted curves", run.minutes, run.curves.nanmean(1), "dashed")
        curves = [Series(name, run.minutes, curve, "dots"), mean]
        chart = line_chart(name, curves, _TIME, run.activity, from_zero=True)
        return Section("Reference region", [chart])
    if run.blood is None:
        return None
    charts = [*_blood_charts(run.blood, run.activity), *map(_fraction_chart, run.blood_fits)]
    return Section("Input function", charts, "As the tissue sees it, after the delay.")


def fit_chart(run: FitRun, index: int, title: str) -> Markup:
    """Return one curve with its fit, or its graphical plot."""
    result, curve = run.result, run.curves[:, index]
    if reasons := Flag(int(result.flags[index])):
        title = f"{title} ({reasons.describe()})"
    if run.model not in _AXES:
        return curves_chart([run], index, title)
    x, measured, fitted = (result.plot[name][:, index] for name in ("x", "y", "line"))
    # Before the tracer arrives, the ratios are noise over nothing.
    arrived = curve > 0.05 * curve.nan_to_num(0, 0, 0).amax()
    x = torch.where(arrived & (x >= 0), x, torch.nan)
    series = [Series("Measured", x, measured, "dots"), Series("Fit", x, fitted)]
    return line_chart(title, series, *_AXES[run.model])


def curves_chart(runs: Sequence[FitRun], index: int, title: str) -> Markup:
    """Return one curve in time, with each model's fit of it."""
    first = runs[0]
    series = [Series("Measured", first.minutes, first.curves[:, index], "dots")]
    for run in runs:
        label = run.model if len(runs) > 1 else "Fit"
        series.append(Series(label, run.minutes, run.result.fitted[:, index]))
    return line_chart(title, series, _TIME, first.activity)


def residual_chart(runs: Sequence[FitRun], index: int, title: str) -> Markup:
    """Return what each model leaves of one curve. A run of one sign shows that it does not suit."""
    first = runs[0]
    series = [Series("", first.minutes[[0, -1]], [0, 0], "dashed", _GREY)]
    for color, run in enumerate(runs, 1):
        left = run.curves[:, index] - run.result.fitted[:, index]
        series.append(Series(run.model * (len(runs) > 1), run.minutes, left, "dots", color))
    axis = "Measured less fit" + f" ({first.units})" * bool(first.units)
    return line_chart(f"{title}: residuals", series, _TIME, axis)


def _blood_charts(blood: InputFunction, unit: str) -> list[Markup]:
    time, plasma, whole_blood = blood.knots()
    early_end = min(float(time[plasma.argmax()]) + 4 * MINUTE, float(time[-1]))
    charts = []
    for title, end in (("The whole curves", float(time[-1])), ("Around the peak", early_end)):
        at = time[time <= end]
        if len(at) > _MOST_SAMPLES:
            at = at[0] + (end - at[0]) * torch.linspace(0, 1, _MOST_SAMPLES) ** 2
        curves = [
            Series("Parent plasma", at / MINUTE, interpolate(at, time, plasma)),
            Series("Whole blood", at / MINUTE, interpolate(at, time, whole_blood), "dashed"),
        ]
        charts.append(line_chart(title, curves, _TIME, unit))
    return charts


def _fraction_chart(fit: BloodFit) -> Markup:
    name = fit.role.replace("_", " ").capitalize()
    time = np.linspace(fit.origin, fit.time[-1], 120)
    series = [
        Series("Measured", fit.time / MINUTE, fit.samples, "dots"),
        Series(f"The {fit.model} model", time / MINUTE, fit(time)),
    ]
    return line_chart(name, series, _TIME, name, from_zero=True)
