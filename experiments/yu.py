"""Yu et al. 2016: LS-TV and Poisson-TV against EM in error, and against IST in speed."""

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
from torchrecon import metrics

STOPPING_RULE = 1e-3  # the paper's (15)


def squared_error(image: Tensor, scan: Scan, mask: Tensor | None = None) -> Tensor:
    truth = scan.expected().truth
    return metrics.mean_squared_error(image, truth, mask) / truth.max() ** 2


def accuracy(cell: Cell, realisation: int) -> Record:
    """The paper's bias, variance and CRC, for a truth whose peak is 1."""
    scan, image = cell.scan, cell.run(realisation)["image"]
    truth = scan.expected().truth
    region, background = (scan.region(scan.settings[each]) for each in ("region", "background"))
    return {
        "absolute error": metrics.mean_absolute_error(image, truth) / truth.max(),
        "squared error": squared_error(image, scan),
        "region's squared error": squared_error(image, scan, region),
        "contrast recovery": metrics.contrast_recovery(image, truth, region, background),
    }


def trace(cell: Cell, realisation: int) -> Record:
    """Return each iteration's relative change and error, with no early stop."""
    solver = cell.solver(**cell.options | {"tolerance": 0.0})
    study, truth = cell.scan.measured(realisation), cell.scan.expected().truth
    images = [solver.init(study).image]
    solver(study, callbacks=[lambda progress: images.append(progress.state.image)])
    series = torch.cat(images)
    return {
        "change": metrics.relative_l2_error(series[1:], series[:-1], per_frame=True),
        "error": metrics.relative_l2_error(series[1:], truth.expand_as(series[1:]), per_frame=True),
    }


def iterations_needed(cell: Cell, realisation: int) -> Record:
    """Return the iteration from which each condition holds for good."""
    curves = cell.derived(trace, realisation)
    unmet = {
        "to the stopping rule": curves["change"] >= STOPPING_RULE,
        "to within 2% of the last error": (curves["error"] / curves["error"][-1] - 1).abs() > 0.02,
    }
    needed = {
        name: max(each.nonzero()[:, 0].tolist(), default=-1) + 2 for name, each in unmet.items()
    }
    # Each of LS-TV's Barzilai-Borwein steps projects, where the others' inner steps only denoise.
    pairs = 1 + cell.options["inner_iterations"] if cell.label == "ls_tv" else 1
    return needed | {"projection pairs to the rule": pairs * needed["to the stopping rule"]}


def convergence(cells: list[Cell]) -> Figure:
    figure, axes = plots.panels(1, 2, (4.2, 3.0))
    for axis, name in zip(axes[0], ("change", "error"), strict=True):
        for cell in cells:
            curve = cell.derived(trace, 1)[name]
            axis.loglog(range(1, len(curve) + 1), curve, label=cell.label)
        axis.set(xlabel="iteration", ylabel=f"relative {name}", title=cells[0].scan.name)
    axes[0, 0].axhline(STOPPING_RULE, color="grey", linestyle=":")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right upper")
    return figure


def reductions(scores: pd.DataFrame) -> pd.DataFrame:
    """Return by how many percent each TV method's errors lie below each EM's."""
    means = scores.groupby(["scan", "method"], sort=False).mean().filter(like="error")
    return pd.DataFrame(
        {"scan": scan, "method": method, "against": em}
        | dict(100 * (1 - errors / means.loc[scan, em]).add_suffix(" less, %"))
        for em in ("mlem", "mlem_paper")
        for (scan, method), errors in means.iterrows()
        if method in ("ls_tv", "poisson_tv") and (scan, em) in means.index
    )


@hydra.main("conf", "yu", version_base="1.3")
def main(config: DictConfig) -> None:
    bench = Bench(config, Protocol(squared_error))
    scores, report = bench.score(accuracy), bench.report
    bench.report_tuning()
    report.scores("accuracy", scores)
    report.table("reductions", reductions(scores))
    report.figure("accuracy", plots.against_counts(scores))

    lowest = next(iter(bench.by_scan().values()))
    report.figure("images", plots.frames(lowest, [0]))
    if unfiltered := [cell for cell in lowest if cell.label != "mlem"]:
        report.figure("convergence", convergence(unfiltered))
        penalised = [cell for cell in unfiltered if cell.label.endswith("_tv")]
        report.scores("convergence", bench.score(iterations_needed, penalised))


if __name__ == "__main__":
    main()
