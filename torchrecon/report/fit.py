"""The report of a kinetic fit."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from torchrecon.kinetics import Flag
from torchrecon.kinetics.result import PARAMETER_UNITS
from torchrecon.report.fit_charts import FitRun, fit_chart, input_section, residual_chart
from torchrecon.report.page import Section, readable, render, render_page, settings_list, table
from torchrecon.report.viewer import image_viewer

MOST_CHARTS = 200
_SHOWN_VOXELS = (0.999, 0.9, 0.7, 0.5, 0.3, 0.1)  # quantiles of the object's activity
_USED = {"t_star": "t*, s", "t_end": "End of the window, s", "k2prime": "k2', 1/min"}
_FLAGS = {
    Flag.NO_DATA: "The curve has no signal or too few frames, or lies outside the mask.",
    Flag.NOT_CONVERGED: "The fit stopped before it reached a minimum.",
    Flag.AT_BOUND: "A parameter ended at a limit that the data would pass. Try a simpler model.",
    Flag.IMPLAUSIBLE: "VT, Ki, DVR or SUVR is negative or not finite.",
    Flag.BELOW_REFERENCE: "The curve binds less than the reference, by over two standard errors.",
}


def fit_report(
    run: FitRun,
    subtitle: str,
    notices: Sequence[str],
    settings: Mapping[str, Any],
    motion: Section | None = None,
) -> str:
    """Return one self-contained HTML page."""
    facts: dict[str, Any] = {
        "Regions" if run.names else "Voxels": run.curves.shape[1],
        "Flagged": int((run.result.flags > 0).sum()),
        "Frames": len(run.frames),
    }
    if run.blood is not None:
        facts |= {"Blood samples": len(run.blood.time), "Delay, s": run.blood.delay}
    facts |= {_USED[name]: value for name, value in run.result.used.items()}
    parameters, *results = _regions(run) if run.names else _voxels(run)
    sections = [input_section(run), parameters, *results, motion, flag_key([run])]
    sections.append(Section("Settings", [settings_list(settings)]))
    return render_page(f"Kinetic fit with {run.model}", subtitle, sections, notices, facts)


def flag_key(runs: Sequence[FitRun]) -> Section:
    """Return what each flag means, and how many fits have it."""
    pairs = []
    for flag, meaning in _FLAGS.items():
        count = sum(int((run.result.flags & flag > 0).sum()) for run in runs)
        raised = f" Fits with it: {count:,}." * bool(count)
        pairs.append((f"{int(flag)}: {flag.describe()}", meaning + raised))
    note = "A fit without a flag is 'ok'. In the map of flags their numbers add up."
    return Section("Flags", [render("key.html", pairs=pairs)], note)


def with_error(value: float, error: float | None) -> str:
    """Return a value with its standard error, to the two digits of that error."""
    if error is None or not math.isfinite(value) or not 0 < error < math.inf:
        return readable(value)
    decimals = min(
        1 - math.floor(math.log10(error)), 3 - math.floor(math.log10(abs(value) + error))
    )
    if error > 1e5:
        return f"{readable(value)} \N{PLUS-MINUS SIGN}\N{NO-BREAK SPACE}{error:.1g}"
    shown = (f"{round(x, max(decimals, 0)) + 0.0:.{max(decimals, 0)}f}" for x in (value, error))
    return " \N{PLUS-MINUS SIGN}\N{NO-BREAK SPACE}".join(shown)


def units_note(names: Iterable[str]) -> str:
    by_unit: dict[str, list[str]] = {}
    for name in names:
        by_unit.setdefault(PARAMETER_UNITS[name], []).append(name)
    parts = (
        f"{', '.join(x)} {f'in {unit}' if unit else 'without a unit'}"
        for unit, x in by_unit.items()
    )
    return f"{'; '.join(parts)}."


def _regions(run: FitRun) -> list[Section]:
    result = run.result
    unknown = [None] * len(run.names)
    columns: dict[str, Iterable[Any]] = {"Region": run.names}
    for name, values in result.parameters.items():
        errors = result.errors[name].tolist() if result.errors else unknown
        columns[name] = map(with_error, values.tolist(), errors)
    columns[f"Residual, {run.units or 'as the curves'}"] = result.residual.tolist()
    columns["Residual, %"] = result.residual_percent(run.curves).round(decimals=2).tolist()
    columns["AIC"] = unknown if result.aic is None else result.aic.round(decimals=1).tolist()
    columns["Flag"] = (Flag(each).describe() for each in result.flags.tolist())
    listing = table(list(columns), zip(*columns.values(), strict=True))
    note = "Each is given with its standard error. " * bool(result.errors)
    charts = _charts(run, dict(enumerate(run.names[:MOST_CHARTS])))
    cut = f"The first {MOST_CHARTS} regions." * (len(run.names) > MOST_CHARTS)
    return [
        Section("Parameters", [listing], note + units_note(result.parameters)),
        Section("Fits and residuals", charts, cut),
    ]


def _voxels(run: FitRun) -> list[Section]:
    result = run.result
    area = run.frames.duration.to(run.curves) @ run.curves.nan_to_num(0, 0, 0)
    order = area.argsort()
    inside = order[area[order] >= 0.1 * area[order[int(0.99 * (len(order) - 1))]].clamp_min(0)]
    inside = inside if len(inside) else order
    sound = inside[Flag.are_sound(result.flags[inside])]
    hidden = {"AIC", *(f"{name}_se" for name in result.errors)}
    rows, maps = [], {name: each for name, each in run.maps.items() if name not in hidden}
    tops = {}
    for name, values in result.parameters.items() if len(sound) else ():
        low, middle, high = values[sound].nanquantile(values.new_tensor([0.05, 0.5, 0.95])).tolist()
        error = result.errors[name][sound].nanmedian() if result.errors else None
        rows.append([name, low, middle, high, error])
        tops[name] = float(np.fmax(2 * high, 1e-6))  # wild fits would take the colours
    units = {**PARAMETER_UNITS, "residual": run.units or ""}
    viewer = image_viewer(
        maps, run.voxel_size, units=units, regions=["flags"], position=run.position, tops=tops
    )
    shown = {
        int(inside[int(share * (len(inside) - 1))]): f"Brighter than {share:.1%} of the object"
        for share in _SHOWN_VOXELS
    }
    return [
        Section(
            "Parameters",
            [table(["Parameter", "5%", "Median", "95%", "Median standard error"], rows)],
            f"Over {len(sound):,} voxels of the object with a sound fit. "
            + units_note(result.parameters),
        ),
        Section("Maps", [viewer], "Shown from 0 to twice their 95th percentile."),
        Section("Fits and residuals of single voxels", _charts(run, shown)),
    ]


def _charts(run: FitRun, titles: Mapping[int, str]) -> list[Markup]:
    return [
        chart
        for index, title in titles.items()
        for chart in (fit_chart(run, index, title), residual_chart([run], index, title))
    ]
