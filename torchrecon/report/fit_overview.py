"""The reports that set fits side by side: several models, or the scans of a group."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote

from markupsafe import Markup

from torchrecon.kinetics.result import PARAMETER_UNITS
from torchrecon.report.charts import Series, line_chart
from torchrecon.report.fit import MOST_CHARTS, flag_key, units_note, with_error
from torchrecon.report.fit_charts import FitRun, curves_chart, input_section, residual_chart
from torchrecon.report.page import Section, render, render_page, settings_list, table

Row = Mapping[str, Any]
_OUTCOMES = ("BPnd", "VT", "Ki", "Ki_ref", "SUVR", "SUV")  # what a study reports, best first
_MOST_COLOURS = 8


def comparison_report(
    runs: Sequence[FitRun], rows: Sequence[Row], subtitle: str, notices: Sequence[str]
) -> str:
    """Return the page of several models' fits to the same curves."""
    models, names = [run.model for run in runs], runs[0].names
    inputs = {each.title: each for each in map(input_section, runs) if each is not None}
    by_region = [rows[i : i + len(runs)] for i in range(0, len(rows), len(runs))]
    sections: list[Section | None] = [*inputs.values()]
    for name in (each for each in _OUTCOMES if any(each in row for row in rows)):
        having = [place for place, run in enumerate(runs) if name in run.result.parameters]
        cells = [[x[0]["region"], *(_estimate(x[i], name) for i in having)] for x in by_region]
        listing = table(["Region", *(models[i] for i in having)], cells, wide=True)
        sections.append(Section(name, [listing], f"With its standard error. {units_note([name])}"))
    rivals = [
        place for place in range(len(runs)) if any("delta_AIC" in x[place] for x in by_region)
    ]
    if rivals:
        cells = [[x[0]["region"], *(_distance(x[i]) for i in rivals)] for x in by_region]
        note = (
            "The distance to the best model that has the same frames and input. Under 2 the data "
            "hardly tell two models apart; over 10 they rule one out."
        )
        sections.append(
            Section(
                "AIC", [table(["Region", *(models[i] for i in rivals)], cells, wide=True)], note
            )
        )
    charts = [
        chart(runs, index, name)
        for index, name in enumerate(names[:MOST_CHARTS])
        for chart in (curves_chart, residual_chart)
    ]
    links = [[_link(model, f"{model}/report.html")] for model in models]
    sections += [Section("Fits and residuals", charts), flag_key(runs)]
    sections.append(Section("Each model's own report", [table(["Model"], links)]))
    facts = {"Models": len(runs), "Regions" if names else "Voxels": runs[0].curves.shape[1]}
    return render_page(f"Kinetic fits with {', '.join(models)}", subtitle, sections, notices, facts)


def group_report(
    rows: Sequence[Row],
    pages: Mapping[str, str],
    failures: Mapping[str, str],
    subtitle: str,
    notices: Sequence[str],
    settings: Mapping[str, Any],
) -> str:
    """Return the page of a group. `pages` has the address of each fitted scan's own report."""
    failed = [render("key.html", pairs=failures.items())] * bool(failures)
    sections = [Section("Scans that were not fitted", failed)]
    places = {scan: place for place, scan in enumerate(pages, 1)}
    for model in dict.fromkeys(row["model"] for row in rows):
        sections.append(_of_model(model, [row for row in rows if row["model"] == model], places))
    flagged = dict.fromkeys(pages, 0)
    for row in rows:
        flagged[row["scan"]] += row.get("flag", "ok") != "ok"
    scans = [[_link(scan, page), places[scan], flagged[scan]] for scan, page in pages.items()]
    sections.append(Section("Scans", [table(["Report", "Number", "Flagged fits"], scans)]))
    sections.append(Section("Settings", [settings_list(settings)]))
    facts = {"Scans fitted": len(pages), "Not fitted": len(failures)}
    return render_page("Kinetic fits of a group", subtitle, sections, notices, facts)


def _of_model(model: str, rows: Sequence[Row], places: Mapping[str, int]) -> Section:
    name = next(each for each in _OUTCOMES if each in rows[0])
    found: dict[str, dict[int, float]] = {}
    for row in rows:
        values = found.setdefault(row["region"], {})
        if math.isfinite(row[name]):
            values[places[row["scan"]]] = row[name]
    cells = [
        [region, len(values), *_spread([*values.values()])] for region, values in found.items()
    ]
    series = [Series(region, [*x], [*x.values()], "dots") for region, x in found.items()]
    title = f"{name} of each scan" + ", in the first regions" * (len(series) > _MOST_COLOURS)
    axis = name + f" ({PARAMETER_UNITS[name]})" * bool(PARAMETER_UNITS[name])
    chart = line_chart(title, series[:_MOST_COLOURS], "Number of the scan", axis)
    listing = table(["Region", "Scans", "Mean", "SD", "Median"], cells)
    return Section(
        f"{name} by {model}", [listing, chart], f"Flagged fits count too. {units_note([name])}"
    )


def _spread(values: list[float]) -> list[float | None]:
    if not values:
        return [None] * 3
    deviation = statistics.stdev(values) if len(values) > 1 else None
    return [statistics.fmean(values), deviation, statistics.median(values)]


def _estimate(row: Row, name: str) -> str:
    flag = row.get("flag", "ok")
    return with_error(row[name], row.get(f"{name}_se")) + f" ({flag})" * (flag != "ok")


def _distance(row: Row) -> float | str | None:
    delta = row.get("delta_AIC")
    return "best" if delta == 0 else delta and round(delta, 1)


def _link(text: str, address: str) -> Markup:
    return Markup('<a href="{}">{}</a>').format(quote(address), text)
