"""Xie et al. 2019: nonlocal low-rank tensors against five comparators, and against its parts."""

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
from experiments.harness.statistics import margins
from experiments.harness.store import Record
from torchrecon import metrics

COMPARED = "mlem", "pwls", "tv_al", "plh_io", "st_tv", "nonlocal"
TISSUES = "grey matter", "white matter", "striatum", "thalamus"


def negative_psnr(image: Tensor, scan: Scan) -> Tensor:
    return -metrics.psnr(image, scan.expected().truth)


def accuracy(cell: Cell, realisation: int) -> Record:
    """The paper's PSNR, bias and variance. The variance is the mean of four regions'."""
    scan, image = cell.scan, cell.run(realisation)["image"]
    truth = scan.expected().truth
    # Relative to the truth: the printed (28) divides by the image, whose voxels may be near 0.
    variances = [metrics.relative_region_variance(image, scan.region(x), truth) for x in TISSUES]
    return {
        "PSNR dB": metrics.psnr(image, truth),
        "bias": metrics.mean_absolute_relative_error(image, truth, mask=scan.active()),
        "variance": torch.stack(variances).nanmean(),
    }


def contrast_and_noise(cell: Cell, factor: float, realisations: range) -> Record:
    """Return the striatum's contrast to white matter in the last frame, and the noise there."""
    options = cell.options
    if "weight" in options:
        changes = {"weight": factor * options["weight"]}
    else:
        changes = {"iterations": max(round(factor * options["iterations"]), 1)}
    images = torch.stack([cell.run(each, **changes)["image"][-1] for each in realisations])
    striatum, white = cell.scan.region("striatum"), cell.scan.region("white matter")
    return {
        "scan": cell.scan.name,
        "method": cell.label,
        "factor": factor,
        "contrast": float(metrics.contrast(images, striatum, white).mean()),
        "true contrast": float(metrics.contrast(cell.scan.expected().truth[-1], striatum, white)),
        "noise": float(metrics.background_noise(images, white)),
    }


def trade_off(points: pd.DataFrame) -> Figure:
    scans = points.groupby("scan", sort=False)
    figure, axes = plots.panels(1, len(scans), (4.4, 3.2))
    for axis, (scan, table) in zip(axes[0], scans, strict=True):
        for method, curve in table.groupby("method", sort=False):
            axis.plot(
                curve["noise"], curve["contrast"], f"C{COMPARED.index(method)}.-", label=method
            )
        axis.axhline(table["true contrast"].iloc[0], color="grey", linestyle=":", label="truth")
        axis.set(xlabel="background noise", ylabel="contrast", title=scan)
    axes[0, 0].legend(fontsize=8)
    return figure


@hydra.main("conf", "xie", version_base="1.3")
def main(config: DictConfig) -> None:
    bench = Bench(config, Protocol(negative_psnr))
    scores, report = bench.score(accuracy), bench.report
    bench.report_tuning()
    report.scores("accuracy", scores)
    report.scores("bias_by_tissue", bench.score_tissues(metrics.mean_absolute_relative_error))
    report.table("margins", margins(scores, "PSNR dB", "nonlocal"))
    report.figure("accuracy", plots.against_counts(scores))

    scans = bench.by_scan()
    lowest, *others = scans
    report.figure("images", plots.frames(scans[lowest], (0.25, 0.95)))
    points = pd.DataFrame(
        contrast_and_noise(cell, factor, bench.realisations)
        for name in (lowest, *others[-1:])
        for cell in scans[name]
        if cell.label in COMPARED
        for factor in config.curve_factors
    )
    if not points.empty:
        report.table("contrast_noise", points)
        report.figure("contrast_noise", trade_off(points))


if __name__ == "__main__":
    main()
