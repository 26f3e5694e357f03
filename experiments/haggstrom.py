"""Häggström et al.: patch DCT and tensor nuclear norm, in 2D and in 2D and time, against OSEM."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import hydra
import pandas as pd
import torch
from omegaconf import DictConfig
from torch import Tensor
from torch.nn.functional import max_pool2d

from experiments.harness import plots
from experiments.harness.bench import Bench
from experiments.harness.cells import Cell, Protocol
from experiments.harness.scans import Scan
from experiments.harness.statistics import anova
from experiments.harness.store import Record
from torchrecon import Study, kinetics, metrics, segmentation
from torchrecon.simulation import Cardiac, Grid
from torchrecon.solvers import Result, Solver, State

PARAMETERS = "K1", "k2", "k3", "k4", "vB", "Ki"


def dissimilarity(image: Tensor, scan: Scan) -> Tensor:
    return 1 - metrics.ssim(image, scan.expected().truth)


def gated(solver: Solver, study: Study, state: State | None) -> Result:
    """Reconstruct ten phases of the heartbeat, and give each frame the image of its phase."""
    result = solver(segmentation.gate_study(study, Cardiac.heart_period), state=state)
    frames = kinetics.Frames(study.frame_start, study.frame_duration)
    phases = segmentation.frame_phases(frames, Cardiac.heart_period)
    return replace(result, image=result.image[phases])


def image_quality(cell: Cell, realisation: int) -> Record:
    run, truth = cell.run(realisation), cell.scan.expected().truth
    return {
        "SSIM": metrics.ssim(run["image"], truth),
        "rRMSE %": 100 * metrics.relative_rmse(run["image"], truth),
        "iterations": run["iterations"],
    }


def moving_labels(scan: Scan) -> Tensor:
    """Return the labels in the middle of each frame."""
    study = scan.expected()
    times = kinetics.Frames(study.frame_start, study.frame_duration).middle.tolist()
    return torch.stack([scan.phantom.labels(Grid.of(study), time) for time in times])


def true_ventricle(scan: Scan) -> tuple[Tensor, Tensor]:
    """Return each frame's cavity, and the line of voxels that closes it where it has no wall."""
    labels, regions = moving_labels(scan), scan.phantom.regions
    cavity = labels == regions["left ventricle"]
    rim = max_pool2d(cavity.float(), 3, stride=1, padding=1).bool() & ~cavity
    return cavity, rim & (labels != regions["myocardium"])


def grown_ventricle(cell: Cell, realisation: int, most_threshold: int) -> Record:
    """Grow the cavity from its middle, at the threshold that comes nearest to the true masks."""
    truth, valve = true_ventricle(cell.scan)
    seed = truth.nonzero()[:, 1:].double().mean(0).round().long().tolist()
    thresholds = range(1, most_threshold + 1)
    masks = segmentation.grow_region(cell.run(realisation)["image"], seed, thresholds, ~valve)
    wrong, best = (masks != truth).flatten(1).sum(1).min(0)
    return {
        "volume %": 100 * float((masks[best].sum((1, 2)) / truth.sum((1, 2))).mean()),
        "wrong voxels a frame": float(wrong / len(truth)),
        "threshold": thresholds[best],
    }


def motion_kept(cell: Cell, realisation: int) -> Record:
    """Return the slope of the image's changes in time on the truth's, where each organ moves."""
    scan, image = cell.scan, cell.run(realisation)["image"]
    truth, labels = scan.expected().truth, moving_labels(scan)
    change = truth - truth.mean(0)
    swept = {
        name: (labels == scan.phantom.regions[name]).any(0) for name in ("myocardium", "liver")
    }
    return {
        f"{name} %": 100 * (image * change)[:, where].sum() / change[:, where].square().sum()
        for name, where in swept.items()
    }


def parametric_images(cell: Cell, realisation: int) -> Record:
    """Fit the two-tissue model in every voxel that takes up the tracer."""
    study = cell.scan.expected()
    frames = kinetics.Frames(study.frame_start, study.frame_duration)
    curves = cell.run(realisation)["image"] * cell.scan.active()
    fit = kinetics.fit("2tcm", curves, kinetics.InputFunction.from_study(study), frames)
    return {name: fit[name].nan_to_num(0) for name in PARAMETERS}


def true_parameters(scan: Scan) -> dict[str, Tensor]:
    return scan.phantom.parameter_maps(Grid.of(scan.expected()))


def percent_bias(found: Tensor, truth: Tensor) -> Tensor:
    return 100 * (found / truth - 1)[truth > 0].mean()


def median_percent_bias(found: Tensor, truth: Tensor) -> Tensor:
    """The mean follows the few fits that run to a bound, and this does not."""
    return 100 * (found / truth - 1)[truth > 0].median()


def percent_error(found: Tensor, truth: Tensor) -> Tensor:
    return 100 * metrics.mean_absolute_relative_error(found, truth)


def parameter_scores(figure: Callable[..., Tensor], cell: Cell, realisation: int) -> Record:
    maps, truth = cell.derived(parametric_images, realisation), true_parameters(cell.scan)
    return {name: figure(maps[name], truth[name]) for name in PARAMETERS}


def report_parameters(bench: Bench, cells: list[Cell]) -> None:
    for figure in (percent_bias, median_percent_bias, percent_error, metrics.ssim):
        name = f"parametric_{figure.__name__}"
        scores = bench.score(partial(parameter_scores, figure), cells)
        bench.report.scores(name, scores)
        bench.report.table(f"{name}_tests", pd.concat(anova(scores, each) for each in PARAMETERS))
    maps = {"truth": true_parameters(cells[0].scan)}
    maps |= {cell.label: cell.derived(parametric_images, 1) for cell in cells}
    columns = {label: [each[name] for name in PARAMETERS] for label, each in maps.items()}
    bench.report.figure("parametric", plots.gallery(columns, PARAMETERS))


@hydra.main("conf", "haggstrom", version_base="1.3")
def main(config: DictConfig) -> None:
    bench = Bench(config, Protocol(dissimilarity, variants={"gated": gated}))
    report, scans = bench.report, bench.by_scan()
    scores = bench.score(image_quality)
    bench.report_tuning()
    report.scores("images", scores)
    report.table("images_tests", pd.concat(anova(scores, each) for each in ("SSIM", "rRMSE %")))
    report.figure("scores", plots.intervals(scores, ["SSIM", "rRMSE %"]))
    for name, cells in scans.items():
        report.figure(name, plots.frames(cells, (0.15, 1) if name == "brain" else (0.01, 0.09)))

    # As in the paper, what is measured from the images leaves out the 2D penalties.
    brain, cardiac = (
        [cell for cell in scans.get(name, []) if not cell.label.endswith("_2d")]
        for name in ("brain", "cardiac")
    )
    most = config.most_threshold
    volumes = bench.score(lambda cell, n: cell.derived(grown_ventricle, n, most), cardiac)
    report.scores("ventricle", volumes)
    report.scores("motion_kept", bench.score(motion_kept, cardiac))
    if brain:
        report_parameters(bench, brain)


if __name__ == "__main__":
    main()
