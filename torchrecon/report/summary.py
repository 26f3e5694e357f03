"""The figures of merit of one reconstruction: what metrics.json holds."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torchrecon import metrics
from torchrecon.physics import Study
from torchrecon.physics.likelihood import poisson_deviance
from torchrecon.physics.spect import as_imaged, expected_counts, views_of_frames
from torchrecon.solvers import Result

METRICS_VERSION = 1


def summarize(study: Study, result: Result) -> dict[str, Any]:
    """Return the run's figures as plain values: the fit to the counts, and to any truth.

    `frames` holds one value a frame of each figure, and `regions` the curve of each label.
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
    measured, fitted = study.binned_model.counts, expected_counts(study, result.image)
    for name, counts in (("measured_counts", measured), ("fitted_counts", fitted)):
        frames[name] = _frame_totals(study, counts)
        summary[name] = float(frames[name].sum())
    if not study.precorrected:
        deviance = 2 * poisson_deviance(fitted.clamp_min(0), measured).sum(dtype=torch.float64)
        summary["deviance_per_bin"] = float(deviance / (study.binned_model.gain > 0).sum())
    if study.truth is not None and study.truth.any():
        summary |= truth_figures(result.image, study.truth)
        frames["relative_l2_error"] = metrics.relative_l2_error(
            result.image, study.truth, per_frame=True
        )
        frames["ssim"] = metrics.ssim(result.image, study.truth, per_frame=True)
    if result.labels is not None and study.labels is not None:
        summary["label_error"] = float(metrics.label_error(result.labels, study.labels))
    if result.weight_search is not None:
        summary["weight"] = result.weight_search.weight
        summary["weight_search"] = asdict(result.weight_search)
    summary["frames"] = {name: values.tolist() for name, values in frames.items()}
    summary["regions"] = _regions(study, result)
    return summary | {"notices": [*study.notices, *result.notices]}


def truth_figures(image: Tensor, truth: Tensor) -> dict[str, float]:
    """Return the figures that compare a whole series with its truth."""
    figures = metrics.relative_l2_error, metrics.ssim, metrics.psnr
    return {figure.__name__: float(figure(image, truth)) for figure in figures}


def _frame_totals(study: Study, counts: Tensor) -> Tensor:
    """Return the sum of the counts that were acquired in each frame."""
    if len(counts) == len(study.frame_start):
        return counts.flatten(1).sum(1, dtype=torch.float64)
    return torch.stack([counts[:, views].sum() for views in views_of_frames(study)]).double()


def _regions(study: Study, result: Result) -> dict[str, dict[str, Any]]:
    labels = result.labels if study.labels is None else study.labels
    if labels is None:
        return {}
    curves = metrics.region_curves(result.image, labels)
    regions: dict[int, dict[str, Any]] = {
        label: {"voxels": int((labels == label).sum()), "mean": curve.tolist()}
        for label, curve in curves.items()
    }
    if study.truth is not None:
        for label, truth in metrics.region_curves(study.truth, labels).items():
            error = float(metrics.curve_error(curves[label], truth)) if truth.any() else None
            regions[label] |= {"truth": truth.tolist(), "curve_error": error}
    if result.labels is not None and study.labels is not None:
        matched = metrics.match_labels(result.labels, labels)
        for label, region in regions.items():
            region["dice"] = float(metrics.dice(matched == label, labels == label))
    return {str(label): region for label, region in regions.items()}
