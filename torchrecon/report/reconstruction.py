"""The report of a reconstruction."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from markupsafe import Markup
from torch import Tensor

from torchrecon.io.arrays.hdf5 import as_numpy
from torchrecon.kinetics.result import PARAMETER_UNITS
from torchrecon.physics import Study
from torchrecon.physics.count_fit import CountFit
from torchrecon.physics.spect import as_imaged, time_mean
from torchrecon.report.charts import Series, line_chart, time_axis
from torchrecon.report.checks import comparison_section, uncertainty_section
from torchrecon.report.counts import counts_section
from torchrecon.report.montage import Montage, fullest_slice
from torchrecon.report.motion import motion_section
from torchrecon.report.page import Section, render_page, settings_list, table
from torchrecon.report.planes import known_position, planes_of
from torchrecon.report.statement import ending, statement
from torchrecon.report.summary import summarize
from torchrecon.report.viewer import spans, study_viewer
from torchrecon.solvers import Result

_MOST_CURVES = 10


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
    run = _Run(study, result, metrics, names)
    sections = [
        run.images(),
        run.corrections(),
        motion_section(study.motion, study.frame_start, study.frame_duration),
        run.maps(),
        run.curves(),
        run.uncertainty(),
        comparison_section(result.comparison),
        run.accuracy(),
        counts_section(counts, metrics),
        run.convergence(),
        run.weight_search(),
        Section("Settings", [settings_list(settings)] if settings else []),
    ]
    return render_page(title, subtitle, sections, metrics["notices"], run.facts())


@dataclass(frozen=True)
class _Run:
    """One method a section of the page."""

    study: Study
    result: Result
    metrics: Mapping[str, Any]
    region_names: Mapping[str, str]

    def facts(self) -> dict[str, Any]:
        study, metrics = self.study, self.metrics
        facts = {
            "Frames": len(study.frame_start),
            f"Grid, {study.pixel_size:.3g} mm": " \u00d7 ".join(map(str, study.grid_shape)),
            "Counts": metrics["measured_counts"],
            "Iterations": metrics["iterations"],
            "The run": ending(metrics),
            "Seconds": round(metrics["seconds"], 1),
            "Chosen weight": metrics.get("weight"),
            "Relative error": metrics.get("relative_l2_error"),
            "SSIM": metrics.get("ssim"),
        }
        return {name: value for name, value in facts.items() if value is not None}

    def images(self) -> Section:
        study, image = self.study, self.result.image
        images = {"Reconstruction": image}
        if study.truth is not None:
            images["Truth"] = study.truth
        elif len(image) > 1:
            images["Mean over time"] = time_mean(image, study)
        return Section("Images", [self._viewer(images, linked=True), *self._montages()])

    def uncertainty(self) -> Section | None:
        if (uncertainty := self.result.uncertainty) is None:
            return None
        images = {"Reconstruction": self.result.image, "Standard deviation": uncertainty.image}
        viewer = self._viewer(images, linked=False)
        return uncertainty_section(uncertainty, viewer, self.metrics["regions"], self._name)

    def corrections(self) -> Section:
        lists = statement(self.result.applied or self.study.applied)
        return Section("Corrections", [table(["Status", "Corrections"], lists.items(), wide=True)])

    def maps(self) -> Section:
        stacks = {name: self._stack(values) for name, values in self.result.maps.items()}
        single = {name: stack for name, stack in stacks.items() if len(stack) == 1}
        if self.result.labels is not None:
            single["Labels"] = self._stack(self.result.labels)
        groups = [single, *({name: stacks[name]} for name in stacks if name not in single)]
        options = {"units": PARAMETER_UNITS, "regions": ["Labels"], "axis": "Component"}
        viewers = [
            study_viewer(self.study, group, region_names=self.region_names, **options)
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
        note *= len(self.study.frame_start) > 1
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
        numbers = np.arange(len(self.study.frame_start)) + 1
        charts = [
            line_chart(f"{title} of each frame", [Series("", numbers, frames[key])], "Frame", title)
            for key, title in titles.items()
            if key in frames and len(numbers) > 1
        ]
        return Section("Against the truth", charts)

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
        note = f"The run {ending(self.metrics)}, at iteration {self.metrics['iterations']}."
        if self.metrics.get("tolerance") and not self.result.converged:
            note += " To go on, repeat it with a higher method.iterations and resume=true."
        return Section("Convergence", charts, note)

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
        options = {"first_frame": self._fullest, "region_names": self.region_names}
        return study_viewer(self.study, images, linked=linked, **options)

    def _montages(self) -> list[Markup]:
        study, series = self.study, as_numpy(self._stack(self.result.image))
        plane, volume = planes_of(series.shape, known_position(study))[0], series[self._fullest]
        montage, found = Montage(plane, study.voxel_size, study.units), []
        if len(series) > 1:
            found.append(montage.of_frames(series, spans(study), fullest_slice(volume, plane)))
        if len(volume) > 1:
            of = f" of frame {self._fullest + 1}" * (len(series) > 1)
            found.append(montage.of_slices(volume, of))
        return found

    @property
    def _fullest(self) -> int:
        return int(np.argmax(self.metrics["frames"]["measured_counts"]))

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
        times, x_label = time_axis(self.study.frame_start + self.study.frame_duration / 2)
        series = [Series(label, times, *rest) for label, *rest in lines]
        return [line_chart(title, series, x_label, y_label, from_zero=True)] * (len(times) > 1)

    def _stack(self, image: Tensor) -> Tensor:
        return image.reshape(-1, self.study.slices or 1, *self.study.image_shape)

    def _name(self, label: str) -> str:
        return self.region_names.get(label, f"Region {label}").replace("_", " ")
