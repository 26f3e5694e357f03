"""All the PET methods, and trained networks, on the same scans: error, bias and processor time."""

from pathlib import Path

import hydra
import pandas as pd
from omegaconf import DictConfig, open_dict
from torch import Tensor

from experiments.harness import plots
from experiments.harness.bench import Bench
from experiments.harness.cells import Cell, Protocol
from experiments.harness.measures import contrast, curve_bias, kinetic_bias
from experiments.harness.scans import Scan
from experiments.harness.store import Record
from experiments.learning import trained_networks
from torchrecon import metrics


def error(image: Tensor, scan: Scan) -> Tensor:
    return metrics.relative_l2_error(image, scan.expected().truth)


def accuracy(cell: Cell, realisation: int) -> Record:
    run = cell.run(realisation)
    return {
        "error": error(run["image"], cell.scan),
        "SSIM": metrics.ssim(run["image"], cell.scan.expected().truth),
        "CPU s": run["seconds"],
    }


def side_by_side(scores: pd.DataFrame) -> pd.DataFrame:
    """Return one row a method, with the mean of each figure on each scan."""
    means = scores.drop(columns="realisation").groupby(["scan", "method"], sort=False).mean()
    parts = [means.loc[scan].add_prefix(f"{scan} ") for scan in scores["scan"].unique()]
    return pd.concat(parts, axis=1).reset_index()


@hydra.main("conf", "comparison", version_base="1.3")
def main(config: DictConfig) -> None:
    checkpoints = dict(config.checkpoints)
    if config.networks is not None:
        folder = Path(config.networks)
        checkpoints |= {
            name: str(folder / name / "model.ckpt") for name in trained_networks(folder)
        }
    with open_dict(config):
        config.methods.update({name: {"checkpoint": path} for name, path in checkpoints.items()})
    bench = Bench(config, Protocol(error))
    scores, report = bench.score(accuracy), bench.report
    bench.report_tuning()
    report.scores("accuracy", scores)
    report.table("methods", side_by_side(scores))
    report.figure("scores", plots.intervals(scores, ["error", "SSIM", "CPU s"]))
    with_kinetics = [cell for cell in bench.cells if "kinetics" in cell.scan.settings]
    report.scores("contrast", bench.score(contrast))
    report.scores("kinetics", bench.score(kinetic_bias, with_kinetics))
    curves = [curve_bias(cell, bench.realisations) for cell in bench.cells]
    report.table("curves", pd.DataFrame(curves))
    for name, cells in bench.by_scan().items():
        report.figure(name, plots.frames(cells, (0.3, 1)))


if __name__ == "__main__":
    main()
