"""Cui et al. 2019: SDES against DE and MLEM in activity, in K1 and in segmentation."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import hydra
import pandas as pd
import torch
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from experiments.harness import plots
from experiments.harness.bench import Bench
from experiments.harness.cells import Cell, Protocol
from experiments.harness.scans import TUNING, Scan
from experiments.harness.statistics import margins
from experiments.harness.store import Record
from torchrecon import kinetics, metrics, segmentation
from torchrecon.simulation import Grid

# A name, a map as a function of realisation and settings, and the settings to tune, in order.
Estimator = tuple[str, Callable[..., Tensor], str]


def bias(image: Tensor, scan: Scan) -> Tensor:
    return metrics.mean_absolute_relative_error(image, scan.expected().truth, mask=scan.active())


def activity(cell: Cell, realisation: int) -> Record:
    scan, image = cell.scan, cell.run(realisation)["image"]
    regions = [each for each in scan.tissues().values() if each.sum() > 1]
    variance = sum(
        each.sum() * metrics.relative_region_variance(image, each, scan.expected().truth).nanmean()
        for each in regions
    )
    return {"bias": bias(image, scan), "variance": variance / scan.active().sum()}


def k1_error(k1: Tensor, scan: Scan) -> Tensor:
    """Return the squared error over the squared truth, in tissue. Blood has no K1."""
    maps = scan.phantom.parameter_maps(Grid.of(scan.expected()))
    return metrics.relative_l2_error(k1, maps["K1"], mask=scan.active() & (maps["vB"] < 1)) ** 2


def functional_regions(scan: Scan) -> Tensor:
    """Return the true labels, with tissues of the same kinetics as one, and cold ones as air."""
    maps = scan.phantom.parameter_maps(Grid.of(scan.expected()))
    return torch.stack(list(maps.values())).flatten(1).unique(dim=1, return_inverse=True)[1]


def label_error(labels: Tensor, scan: Scan) -> Tensor:
    return 100 * metrics.label_error(labels, functional_regions(scan).view_as(labels))


def image_of(cell: Cell, realisation: int, em: tuple[int, float] | None) -> Tensor:
    changes = dict(zip(("iterations", "fwhm"), em, strict=True)) if em else {}
    return cell.run(realisation, **changes)["image"]


def depict(cell: Cell, realisation: int, em: tuple[int, float] | None, sparsity: float) -> Record:
    """Fit MLEM's curves with the dictionary and the frame weights that DE and SDES have."""
    study = cell.scan.measured(realisation)
    fit = kinetics.fit(
        "depict",
        image_of(cell, realisation, em) * cell.scan.active(),
        kinetics.InputFunction.from_study(study),
        kinetics.Frames(study.frame_start, study.frame_duration),
        weights=study.model.noise_scale().flatten() ** 2,
        sparsity=sparsity,
        size=16,
        fastest=1.0,
    )
    return {"K1": fit["K1"].nan_to_num(0)}


def k1_estimators(cell: Cell) -> Iterator[Estimator]:
    def direct(n: int, smoothing: float) -> Tensor:
        return cell.run(n, weight=smoothing * cell.options["weight"])["K1"]

    if cell.label == "mlem":
        yield "depict", lambda n, **x: cell.derived(depict, n, *x.values())["K1"], "em sparsity"
    else:
        yield cell.label, direct, "smoothing"


def segmenters(cell: Cell) -> Iterator[Estimator]:
    def clustered(cluster: Callable[..., Tensor], n: int, em: Any = None, **options: Any) -> Tensor:
        scale = cell.scan.measured(n).model.noise_scale()
        return cluster(image_of(cell, n, em), scale=scale, **options)

    kmeans, ksc = (partial(clustered, x) for x in (segmentation.kmeans, segmentation.spectral))
    if cell.label == "mlem":
        yield "mlem + k-means", kmeans, "em clusters"
        yield "ksc", ksc, "em width clusters"
    elif cell.label == "de":
        yield "de + k-means", kmeans, "clusters"
    else:
        yield "sdes", lambda n, **options: cell.run(n, **options)["labels"], "clusters"


def compare(
    bench: Bench,
    estimators: Callable[[Cell], Iterator[Estimator]],
    error: Callable[[Tensor, Scan], Tensor],
    choices: dict[str, list[Any]],
) -> dict[str, dict[str, Tensor]]:
    """Score each estimator at its best settings, and return its first realisation by scan."""
    name, rows, chosen, firsts = error.__name__, [], [], {scan: {} for scan in bench.by_scan()}
    for cell in bench.cells:
        scan = cell.scan
        for method, estimate, settings in estimators(cell):
            best = {setting: choices[setting][0] for setting in settings.split()}
            for setting in list(best):
                trials = [best | {setting: x} for x in choices[setting]]
                errors = [error(estimate(TUNING, **each), scan) for each in trials]
                best = trials[errors.index(min(errors))]
            row = {"scan": scan.name, "method": method}
            chosen.append(row | {"best": best})
            firsts[scan.name][method] = estimate(1, **best)
            rows += [
                row | {"realisation": n, name: float(error(estimate(n, **best), scan))}
                for n in bench.realisations
            ]
    bench.report.table(f"{name}_tuning", pd.DataFrame(chosen))
    bench.report.scores(name, pd.DataFrame(rows))
    bench.report.table(f"{name}_margins", margins(pd.DataFrame(rows), name, "sdes"))
    return firsts


@hydra.main("conf", "cui", version_base="1.3")
def main(config: DictConfig) -> None:
    bench = Bench(config, Protocol(bias))
    scores, report = bench.score(activity), bench.report
    bench.report_tuning()
    report.scores("activity", scores)
    report.scores("bias_by_tissue", bench.score_tissues(metrics.mean_absolute_relative_error))
    report.table("activity_margins", margins(scores, "bias", "sdes"))
    choices = {
        name: x[: config.most_choices] for name, x in OmegaConf.to_object(config.choices).items()
    }
    k1_maps = compare(bench, k1_estimators, k1_error, choices)
    labels = compare(bench, segmenters, label_error, choices)

    for name, cells in bench.by_scan().items():
        scan = cells[0].scan
        report.figure(name, plots.frames(cells, (0.3, 1)))
        true_k1 = scan.phantom.parameter_maps(Grid.of(scan.expected()))["K1"]
        maps = {key: [k1] for key, k1 in ({"truth": true_k1} | k1_maps[name]).items()}
        report.figure(f"{name}_k1", plots.gallery(maps, ["K1"]))
        truth = functional_regions(scan).view_as(true_k1)
        found = {key: [metrics.match_labels(each, truth)] for key, each in labels[name].items()}
        figure = plots.gallery({"truth": [truth]} | found, ["labels"], "nipy_spectral")
        report.figure(f"{name}_labels", figure)


if __name__ == "__main__":
    main()
