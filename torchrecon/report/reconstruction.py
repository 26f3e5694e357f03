"""The report of a reconstruction."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from markupsafe import Markup
from torch import Tensor

from torchrecon.kinetics.result import PARAMETER_UNITS
from torchrecon.physics import Study
from torchrecon.physics.count_fit import CountFit
from torchrecon.physics.spect import as_imaged, time_mean
from torchrecon.report.charts import Series, line_chart
from torchrecon.report.checks import comparison_section, uncertainty_section
from torchrecon.report.page import Section, render_page, settings_list, table
from torchrecon.report.statement import statement
from torchrecon.report.summary import summarize
from torchrecon.report.viewer import image_viewer, thumbnails
from torchrecon.solvers import Result

_MOST_CURVES = 10
_BACKGROUNDS = {"randoms_counts": "Randoms", "scatter_counts": "Scatter"}


def reconstruction_report(
    study: Study,
    result: Result,
    *,
    title: str = "Reconstruction",
    subtitle: str = "",
    metrics: Mapping[str, Any] | None = None,
    settings: Mapping[str, Any] | None = None,
    regions: Mapping[str, int] | None = None,
    counts: CountFit | None = None,
) -> str:
    """Return one self-contained HTML page.

    Args:
        metrics: What `summarize` gives, if it has been called already.
        settings: Listed at the end.
        regions: The label of each region of `study.labels`, by name.
        counts: What `study.count_fit` gives, if it has been called already.
    """
    study = as_imaged(study, result.image)
    counts = counts or study.count_fit(result.image)
    metrics = metrics or summarize(study, result, counts)
    names = {str(label): name for name, label in (regions or {}).items()}
    run = _Run(study, result, counts, metrics, names)
    sections = [
        run.images(),
        run.corrections(),
        run.maps(),
        run.curves(),
        run.uncertainty(),
        comparison_section(result.comparison),
        run.accuracy(),
        run.counts(),
        run.convergence(),
        run.weight_search(),
        Section("Settings", [settings_list(settings)] if settings else []),
    ]
    return render_page(title, subtitle, sections, metrics["notices"], run.facts())


def _bin_by_bin(measured: Tensor, fitted: Tensor) -> list[Markup]:
    """Chart the mean count of groups of bins with about the same fitted value."""
    fitted, order = fitted.sort()
    x, y = (
        [float(group.mean()) for group in values.tensor_split(min(40, len(order)))]
        for values in (fitted, measured[order])
    )
    series = [Series("Bins, grouped by their fit", x, y, "dots"), Series("Equal", x, x)]
    return [line_chart("Bin by bin", series, "Fitted counts", "Measured counts")]


@dataclass(frozen=True)
class _Run:
    """One method a section of the page."""

    study: Study
    result: Result
    fit: CountFit
    metrics: Mapping[str, Any]
    region_names: Mapping[str, str]

    def facts(self) -> dict[str, Any]:
        study, metrics = self.study, self.metrics
        facts = {
            "Frames": len(study.frame_start),
            f"Grid, {study.pixel_size:.3g} mm": " \u00d7 ".join(map(str, study.grid_shape)),
            "Counts": metrics["measured_counts"],
            "Iterations": metrics["iterations"],
            "Seconds": round(metrics["seconds"], 1),
            "Chosen weight": metrics.get("weight"),
            "Relative error": metrics.get("relative_l2_error"),
            "SSIM": metrics.get("ssim"),
        }
        return {name: value for name, value in facts.items() if value is not None}

    def images(self) -> Section:
        study, image = self.study, self._stack(self.result.image)
        images = {"Reconstruction": image}
        if study.truth is not None:
            images["Truth"] = self._stack(study.truth)
        elif len(image) > 1:
            images["Mean over time"] = time_mean(image, study)
        viewer = self._viewer(images, linked=True)
        if len(image) > 1:
            planes = image[:, int(image.sum((0, 2, 3)).argmax())]
            return Section("Images", [viewer, thumbnails(planes, "Frames, each on its own scale.")])
        sheets = [thumbnails(image[0], "Slices, each on its own scale.")] * (image.shape[1] > 1)
        return Section("Images", [viewer, *sheets])

    def uncertainty(self) -> Section | None:
        if (uncertainty := self.result.uncertainty) is None:
            return None
        images = {"Reconstruction": self.result.image, "Standard deviation": uncertainty.image}
        viewer = self._viewer({k: self._stack(image) for k, image in images.items()}, linked=False)
        return uncertainty_section(uncertainty, viewer, self.metrics["regions"], self._name)

    def corrections(self) -> Section:
        return Section(
            "Corrections", [settings_list(statement(self.result.applied or self.study.applied))]
        )

    def maps(self) -> Section:
        stacks = {name: self._stack(values) for name, values in self.result.maps.items()}
        single = {name: stack for name, stack in stacks.items() if len(stack) == 1}
        if self.result.labels is not None:
            single["Labels"] = self._stack(self.result.labels)
        groups = [single, *({name: stacks[name]} for name in stacks if name not in single)]
        size = self.study.voxel_size
        viewers = [
            image_viewer(group, size, units=PARAMETER_UNITS, regions=["Labels"], axis="Component")
            for group in groups
            if group
        ]
        return Section("Maps", viewers)

    def curves(self) -> Section:
        regions = self.metrics["regions"]
        largest = sorted(regions, key=lambda label: -regions[label]["voxels"])[:_MOST_CURVES]
        lines: list[Any] = [
            (self._name(label), regions[label][key], style, color, regions[label].get(spread))
            for color, label in enumerate(sorted(largest, key=int))
            for key, style, spread in (("mean", "line", "sd"), ("truth", "dashed", None))
            if key in regions[label]
        ]
        note = "Dashed lines are the truth. " if any("dashed" in line for line in lines) else ""
        note += "Bars reach one standard deviation. " * any(line[-1] is not None for line in lines)
        note += f"The {_MOST_CURVES} largest regions are drawn." * (len(regions) > _MOST_CURVES)
        activity = self.study.units or "Activity"
        if not lines:
            voxels = self.result.image[0].numel()
            lines = [("", np.divide(self.metrics["frames"]["total_activity"], voxels), "line", 0)]
        title = "Mean of each region" if regions else "Mean of the whole image"
        blocks = self._over_time(title, lines, activity) + self._region_table()
        for name, curves in self.result.curves.items():
            lines = [(str(row + 1), curve, "line", row) for row, curve in enumerate(curves)]
            blocks += self._over_time(name.replace("_", " ").capitalize(), lines, "")
        return Section("Region curves", blocks, note)

    def accuracy(self) -> Section:
        frames = self.metrics["frames"]
        titles = {"relative_l2_error": "Relative L2 error", "ssim": "SSIM"}
        charts = [
            chart
            for key, title in titles.items()
            if key in frames
            for chart in self._over_frames(f"{title} of each frame", [("", frames[key])], title)
        ]
        return Section("Against the truth", charts)

    def counts(self) -> Section:
        frames = self.metrics["frames"]
        totals = [
            ("Measured", frames["measured_counts"], "dots"),
            ("Fitted", frames["fitted_counts"]),
            *((name, frames[key]) for key, name in _BACKGROUNDS.items() if key in frames),
        ]
        charts = self._over_frames("Counts in each frame", totals, "Counts", log_y=True)
        fit = self.fit
        if fit.sinogram is not None and fit.positions is not None:
            profiles = [
                ("Counts along the detector", 1, fit.positions, "Position (mm)"),
                ("Counts in each view", 2, np.arange(fit.sinogram.shape[1]), "View"),
            ]
            for title, summed, x, x_label in profiles:
                measured, fitted = fit.sinogram.sum(summed)
                series = [Series("Measured", x, measured, "dots"), Series("Fitted", x, fitted)]
                charts.append(line_chart(title, series, x_label, "Counts"))
        charts += [] if fit.bins is None else _bin_by_bin(*fit.bins)
        note = "The fit is the final image projected through the model, background included."
        if (deviance := self.metrics.get("deviance_per_bin")) is not None:
            note += (
                f" The deviance is {deviance:.3g} a bin; a good fit to high counts gives about 1."
            )
        return Section("Measured against fitted counts", charts, note)

    def convergence(self) -> Section:
        history = self.result.history
        steps = [record.iteration for record in history]
        charts = [
            line_chart(title, [Series("", steps, values)], "Iteration", label, log_y=True)
            for title, label, values in (
                ("Objective", "Objective", [record.objective for record in history]),
                ("Change in each step", "Relative change", [record.change for record in history]),
            )
            if history
        ]
        end = "its stopping rule" if self.result.converged else "the set number of iterations"
        return Section("Convergence", charts, f"The run ended at {end}.")

    def weight_search(self) -> Section | None:
        search = self.result.weight_search
        if search is None or not search.scores:
            return None
        excess = np.subtract(search.scores, min(search.scores))
        series = [
            Series("", search.weights, excess, color=0),
            Series("Tried", search.weights, excess, "dots", 0),
            Series("Chosen", [search.weight] * 2, [0, excess.max()], "dashed", 1),
        ]
        chart = line_chart("Held-out score", series, "Weight", "Above the best", log_x=True)
        note = (
            f"Each weight was tried on {search.fraction:.0%} of the counts, and scored by the "
            f"Poisson data term of the rest. Lower is better. The choice is {search.weight:.3g}."
        )
        return Section("Weight search", [chart], note)

    def _viewer(self, images: Mapping[str, Tensor], linked: bool) -> Markup:
        study = self.study
        times = zip(study.frame_start.tolist(), study.frame_duration.tolist(), strict=True)
        labels = [
            f"{number} of {len(study.frame_start)}: {start:g} to {start + duration:g} s"
            for number, (start, duration) in enumerate(times, 1)
        ]
        fullest = int(np.argmax(self.metrics["frames"]["measured_counts"]))
        return image_viewer(
            images, study.voxel_size, labels, study.units, linked=linked, first_frame=fullest
        )

    def _region_table(self) -> list[Markup]:
        regions, shares = self.metrics["regions"], self.study.frame_duration.numpy()
        titles = {"voxels": "Voxels", "curve_error": "Curve error", "dice": "Dice"}
        keys = [key for key in titles if any(key in region for region in regions.values())]
        rows = [
            [self._name(label), np.average(each["mean"], weights=shares), *map(each.get, keys)]
            for label, each in regions.items()
        ]
        return [table(["Region", "Mean", *(titles[key] for key in keys)], rows)] if rows else []

    def _over_time(self, title: str, lines: list[Any], y_label: str) -> list[Markup]:
        middle = self.study.frame_start + self.study.frame_duration / 2
        unit, seconds = ("min", 60) if middle[-1] > 300 else ("s", 1)
        series = [Series(label, middle / seconds, *rest) for label, *rest in lines]
        return [line_chart(title, series, f"Time ({unit})", y_label, from_zero=True)] * (
            len(middle) > 1
        )

    def _over_frames(
        self, title: str, lines: list[Any], y_label: str, **axes: bool
    ) -> list[Markup]:
        numbers = np.arange(len(self.study.frame_start)) + 1
        series = [Series(label, numbers, *rest) for label, *rest in lines]
        return [line_chart(title, series, "Frame", y_label, **axes)] * (len(numbers) > 1)

    def _stack(self, image: Tensor) -> Tensor:
        return image.reshape(-1, self.study.slices or 1, *self.study.image_shape)

    def _name(self, label: str) -> str:
        return self.region_names.get(label, f"Region {label}").replace("_", " ")
