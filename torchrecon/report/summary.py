"""The figures of merit of one reconstruction: what metrics.json holds."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torchrecon import metrics
from torchrecon.physics import Study
from torchrecon.physics.count_fit import CountFit
from torchrecon.physics.spect import as_imaged
from torchrecon.solvers import Result

METRICS_VERSION = 1


def summarize(study: Study, result: Result, counts: CountFit | None = None) -> dict[str, Any]:
    """Return the run's figures as plain values: the fit to the counts, and to any truth.

    `frames` holds one value a frame of each figure, and `regions` the curve of each label. `counts`
    is `study.count_fit` of the image, if that has been called already.
    """
    study = as_imaged(study, result.image)
    last = result.history[-1] if result.history else None
    summary: dict[str, Any] = {
        "format_version": METRICS_VERSION,
        "iterations": last.iteration if last else 0,
        "converged": result.converged,
        "seconds": last.seconds if last else 0.0,
        "objective": last.objective if last else None,
    }
    frames = {"start": study.frame_start, "duration": study.frame_duration}
    frames["total_activity"] = result.image.flatten(1).sum(1)
    counts = counts or study.count_fit(result.image)
    totals = {"measured": counts.frames[0], "fitted": counts.frames[1]}
    for name, values in (totals | counts.backgrounds).items():
        frames[f"{name}_counts"], summary[f"{name}_counts"] = values, float(values.sum())
    if counts.deviance_per_bin is not None:
        summary["deviance_per_bin"] = counts.deviance_per_bin
    if study.truth is not None and study.truth.any():
        whole, of_frames = truth_figures(result.image, study.truth)
        summary, frames = summary | whole, frames | of_frames
    if result.labels is not None and study.labels is not None:
        summary["label_error"] = float(metrics.label_error(result.labels, study.labels))
    if result.weight_search is not None:
        summary["weight"] = result.weight_search.weight
        summary["weight_search"] = asdict(result.weight_search)
    if result.comparison is not None:
        verdict = {"best": result.comparison.best, "tied": result.comparison.tied}
        summary["comparison"] = verdict | asdict(result.comparison)
    if result.uncertainty is not None:
        summary["resamples"] = result.uncertainty.resamples
    summary["corrections"] = dict(result.applied or study.applied)
    summary["frames"] = {name: values.tolist() for name, values in frames.items()}
    summary["regions"] = _regions(study, result)
    return summary | {"notices": list(dict.fromkeys([*study.notices, *result.notices]))}


def truth_figures(
    image: Tensor, truth: Tensor, *, with_ssim: bool = True
) -> tuple[dict[str, float], dict[str, Tensor]]:
    """Return the figures that compare a series with its truth: of the whole, and of each frame."""

    def of_frames(figure: Callable[..., Tensor]) -> Tensor:
        # One at a time, as a figure takes several copies of what it is given.
        pairs = zip(image.split(1), truth.split(1), strict=True)
        return torch.cat([figure(*pair, per_frame=True) for pair in pairs])

    frames = {"relative_l2_error": of_frames(metrics.relative_l2_error)}
    whole = {"relative_l2_error": metrics.relative_l2_error(image, truth)}
    if with_ssim:
        frames["ssim"] = of_frames(metrics.ssim)
        whole["ssim"] = frames["ssim"].nanmean()
    whole["psnr"] = of_frames(metrics.psnr).nanmean()
    return {name: float(value) for name, value in whole.items()}, frames


def _regions(study: Study, result: Result) -> dict[str, dict[str, Any]]:
    labels = result.labels if study.labels is None else study.labels
    if labels is None:
        return {}
    curves = metrics.region_curves(result.image, labels)
    sizes = dict(zip(*(each.tolist() for each in labels.unique(return_counts=True)), strict=True))
    regions: dict[int, dict[str, Any]] = {
        label: {"voxels": sizes[label], "mean": curve.tolist()} for label, curve in curves.items()
    }
    for label, deviation in (result.uncertainty.regions if result.uncertainty else {}).items():
        if label in regions:
            regions[label]["sd"] = deviation.tolist()
    if study.truth is not None:
        for label, truth in metrics.region_curves(study.truth, labels).items():
            error = float(metrics.curve_error(curves[label], truth)) if truth.any() else None
            regions[label] |= {"truth": truth.tolist(), "curve_error": error}
    if result.labels is not None and study.labels is not None:
        matched = metrics.match_labels(result.labels, labels)
        for label, region in regions.items():
            region["dice"] = float(metrics.dice(matched == label, labels == label))
    return {str(label): region for label, region in regions.items()}
