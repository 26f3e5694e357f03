"""The report of a kinetic fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from markupsafe import Markup
from torch import Tensor

from torchrecon.kinetics import Fit, Flag, Frames, InputFunction
from torchrecon.kinetics.frames import MINUTE
from torchrecon.kinetics.interpolation import interpolate
from torchrecon.kinetics.result import PARAMETER_UNITS
from torchrecon.report.charts import Series, line_chart
from torchrecon.report.page import Section, render_page, settings_list, table
from torchrecon.report.viewer import image_viewer

_MOST_CHARTS = 200
_MOST_SAMPLES = 400
_SHOWN_VOXELS = (0.999, 0.9, 0.7, 0.5, 0.3, 0.1)  # quantiles of the object's activity
_AXES = {
    "patlak": ("Plasma area / plasma (min)", "Tissue / plasma"),
    "logan": ("Plasma area / tissue (min)", "Tissue area / tissue (min)"),
}


@dataclass(frozen=True, eq=False)
class FitRun:
    """A fit of `curves`, `(frames, count)`: regions with `names`, or voxels with `maps`."""

    model: str
    result: Fit
    curves: Tensor
    frames: Frames
    blood: InputFunction
    units: str | None = None
    names: Sequence[str] = ()
    maps: Mapping[str, np.ndarray] = field(default_factory=dict)
    voxel_size: Sequence[float] = (1.0, 1.0, 1.0)


def fit_report(
    run: FitRun, subtitle: str, notices: Sequence[str], settings: Mapping[str, Any]
) -> str:
    """Return one self-contained HTML page."""
    facts = {
        "Regions" if run.names else "Voxels": run.curves.shape[1],
        "Flagged": int((run.result.flags > 0).sum()),
        "Frames": len(run.frames),
        "Blood samples": len(run.blood.time),
        "Delay, s": run.blood.delay,
    }
    results = _regions(run) if run.names else _voxels(run)
    sections = [*results, _input_function(run), Section("Settings", [settings_list(settings)])]
    return render_page(f"Kinetic fit with {run.model}", subtitle, sections, notices, facts)


def _regions(run: FitRun) -> list[Section]:
    columns = [each.tolist() for each in (*run.result.parameters.values(), run.result.residual)]
    flags = (Flag(each).describe() for each in run.result.flags.tolist())
    header = ["Region", *run.result.parameters, "Residual", "Flag"]
    listing = table(header, zip(run.names, *columns, flags, strict=True))
    charts = [_chart(run, index, name) for index, name in enumerate(run.names[:_MOST_CHARTS])]
    cut = f"The first {_MOST_CHARTS} regions." * (len(run.names) > _MOST_CHARTS)
    return [Section("Parameters", [listing], _units_note(run)), Section("Fits", charts, cut)]


def _voxels(run: FitRun) -> list[Section]:
    area = run.frames.duration.to(run.curves) @ run.curves.nan_to_num(0, 0, 0)
    order = area.argsort()
    inside = order[area[order] >= 0.1 * area[order[int(0.99 * (len(order) - 1))]].clamp_min(0)]
    inside = inside if len(inside) else order
    sound = inside[run.result.flags[inside] == 0]
    rows, maps = [], dict(run.maps)
    for name, values in run.result.parameters.items() if len(sound) else ():
        low, middle, high = np.percentile(values[sound].numpy(), (5, 50, 95))
        rows.append([name, low, middle, high])
        maps[name] = maps[name].clip(0, max(2 * high, 1e-6))  # wild fits would take the colours
    units = {**PARAMETER_UNITS, "residual": run.units or ""}
    viewer = image_viewer(maps, run.voxel_size, units=units, regions=["flags"])
    key = ", ".join(f"{int(reason)} {reason.describe()}" for reason in Flag)
    shown = {int(inside[int(share * (len(inside) - 1))]): share for share in _SHOWN_VOXELS}
    charts = [
        _chart(run, i, f"Brighter than {share:.1%} of the object") for i, share in shown.items()
    ]
    return [
        Section("Maps", [viewer], f"Shown up to twice their 95th percentile. Flags add up: {key}."),
        Section(
            "Parameters",
            [table(["Parameter", "5%", "Median", "95%"], rows)],
            f"Over the {len(sound):,} unflagged voxels of the object. {_units_note(run)}",
        ),
        Section("Fits of single voxels", charts),
    ]


def _chart(run: FitRun, index: int, title: str) -> Markup:
    result = run.result
    if reasons := Flag(int(result.flags[index])):
        title = f"{title} ({reasons.describe()})"
    if run.model in _AXES:
        x, measured, fitted = (result.plot[name][:, index] for name in ("x", "y", "line"))
        # Before the tracer arrives, the ratios are noise over nothing.
        arrived = run.curves[:, index] > 0.05 * run.curves[:, index].nan_to_num(0, 0, 0).amax()
        x, axes = torch.where(arrived & (x >= 0), x, torch.nan), _AXES[run.model]
    else:
        x, measured, fitted = (
            run.frames.middle / MINUTE,
            run.curves[:, index],
            result.fitted[:, index],
        )
        axes = "Time (min)", run.units or "Activity"
    return line_chart(
        title, [Series("Measured", x, measured, "dots"), Series("Fit", x, fitted)], *axes
    )


def _input_function(run: FitRun) -> Section:
    time, plasma, whole_blood = run.blood.knots()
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
        charts.append(line_chart(title, curves, "Time (min)", run.units or "Activity"))
    return Section("Input function", charts, "As the tissue sees it, after the delay.")


def _units_note(run: FitRun) -> str:
    units = ", ".join(f"{name} in {PARAMETER_UNITS[name]}" for name in run.result.parameters)
    return f"{units}."
