"""Abdalah et al. 2015: spline, FADS and SIFADS on torsos with different input functions."""

import itertools

import hydra
import pandas as pd
import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor

from experiments.harness import plots
from experiments.harness.bench import Bench
from experiments.harness.cells import Cell, Protocol
from experiments.harness.scans import Scan
from experiments.harness.store import Record
from torchrecon import Study, metrics
from torchrecon.solvers import Result, Solver, State

ORGANS = {"blood": 1, "myocardium": 2, "liver": 3}


def organ_curves(image: Tensor, labels: Tensor) -> Tensor:
    curves = metrics.region_curves(image, labels)
    return torch.stack([curves[label] for label in ORGANS.values()])


def mean_curve_error(image: Tensor, scan: Scan) -> Tensor:
    study = scan.expected()
    return metrics.curve_error(
        *(organ_curves(x, study.labels) for x in (image, study.truth))
    ).mean()


def curves_and_labels(result: Result, expected: Study) -> Record:
    return {
        "curves": organ_curves(result.image, expected.labels),
        "true curves": organ_curves(expected.truth, expected.labels),
        "labels": result.labels,
        "true labels": expected.labels,
    }


def shifted_mask(solver: Solver, study: Study, state: State | None) -> Result:
    """Give the method the three organs alone, one voxel off."""
    organs = study.labels * (study.labels <= len(ORGANS))
    return solver(study.replace(labels=organs.roll(1, -1)), state=state)


def no_mask(solver: Solver, study: Study, state: State | None) -> Result:
    return solver(study.replace(labels=None), state=state)


def accuracy(cell: Cell, realisation: int) -> Record:
    run = cell.run(realisation)
    errors = metrics.curve_error(run["curves"], run["true curves"])
    return {f"{organ} error": each for organ, each in zip(ORGANS, errors, strict=True)} | {
        f"{organ} Dice": metrics.dice(run["labels"] == label, run["true labels"] == label)
        for organ, label in ORGANS.items()
    }


def ranges(scores: pd.DataFrame) -> pd.DataFrame:
    """Return the least, median, mean and most of each figure over organs and subjects."""
    scores = scores.set_index(["scan", "method"])
    parts = {
        name: scores.filter(like=name)
        .stack()
        .groupby(level=["scan", "method"], sort=False)
        .agg(["min", "median", "mean", "max"])
        .add_prefix(f"{name} ")
        for name in ("error", "Dice")
    }
    return pd.concat(parts.values(), axis=1).reset_index()


def start_dependence(cell: Cell, starts: list[tuple[int, int]]) -> Record:
    """Return the largest difference between the curves that different first splines lead to."""
    curves = [cell.run(1, splines=count, degree=degree)["curves"] for count, degree in starts]
    differences = [metrics.curve_error(a, b) for a, b in itertools.permutations(curves, 2)]
    worst = torch.stack(differences).amax(0).tolist()
    return {"scan": cell.scan.name} | dict(zip(ORGANS, worst, strict=True))


def curves_figure(cells: list[Cell]) -> Figure:
    figure, axes = plots.panels(1, len(ORGANS), (3.2, 2.7))
    for index, (axis, organ) in enumerate(zip(axes[0], ORGANS, strict=True)):
        axis.plot(cells[0].run(1)["true curves"][index], "k:", label="truth", zorder=3)
        for cell in cells:
            axis.plot(cell.run(1)["curves"][index], label=cell.label, linewidth=1)
        axis.set(title=organ, xlabel="view", ylabel="kBq/mL")
    axes[0, 0].legend(fontsize=8)
    return figure


def labels_figure(cells: list[Cell]) -> Figure:
    """Draw the organs in the slices that hold the most blood and the most liver."""
    truth = cells[0].run(1)["true labels"]
    slices = [int((truth == ORGANS[each]).sum((1, 2)).argmax()) for each in ("blood", "liver")]
    maps = {"truth": truth} | {cell.label: cell.run(1)["labels"] for cell in cells}
    organs = {name: (each * (each <= len(ORGANS)))[slices] for name, each in maps.items()}
    return plots.gallery(organs, [f"slice {each}" for each in slices], "magma_r")


@hydra.main("conf", "abdalah", version_base="1.3")
def main(config: DictConfig) -> None:
    variants = {"shifted_mask": shifted_mask, "no_mask": no_mask}
    bench = Bench(config, Protocol(mean_curve_error, curves_and_labels, variants))
    scores, report = bench.score(accuracy), bench.report
    bench.report_tuning()
    report.scores("accuracy", scores)
    report.table("ranges", ranges(scores))
    for name, cells in bench.by_scan().items():
        report.figure(f"{name}_curves", curves_figure(cells))
        report.figure(f"{name}_labels", labels_figure(cells))
    sifads = [cell for cell in bench.cells if str(cell) == "parallel/sifads" and config.starts]
    report.table("starts", pd.DataFrame(start_dependence(cell, config.starts) for cell in sifads))


if __name__ == "__main__":
    main()
