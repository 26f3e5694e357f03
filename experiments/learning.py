"""Train unrolled `dct` and two learned baselines, and compare them with the classical solvers.

    python -m experiments.learning FOLDER [SCAN]

Networks already in FOLDER are not trained again. SCAN is a further scan with a truth. No network
sees that truth: one more is trained on its counts alone.
"""

import argparse
import json
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

import torch
from omegaconf import OmegaConf
from torch import Tensor

import torchrecon as tr
from experiments.speed.timing import describe_machine
from torchrecon.cli import main as command
from torchrecon.cli.train_examples import examples_of
from torchrecon.operators.transforms.blur import gaussian_filter

Method = Callable[[tr.Study], Tensor]
Trained = tuple[tr.learning.Unrolled, float]

# The same stream of scans, loss and optimiser for all.
NETWORKS = {
    "unrolled": "",
    "post_filter": "method=osem method.iterations=3 network.block=after network.channels=32 "
    "network.layers=5 learning_rate=0.003",
    "fused_em": "method=osem method.subsets=4 network.block=fused",
}
WEIGHTS = (0.5, 0.7, 1.0, 1.4, 2.0)
EM_ITERATIONS, FILTERS = (10, 20, 40, 80, 160), (0.0, 3.0, 4.5, 6.0, 8.0, 11.0)


@dataclass(frozen=True)
class Figures:
    """One method on one scan."""

    error: float
    ssim: float
    seconds: float


def trained(folder: Path, *options: str) -> Trained:
    """Return the network of a `torchrecon train` run, and the CPU seconds that it took."""
    record = folder / "cpu_seconds.json"
    if not record.exists():
        started = time.process_time()
        if command(["train", *options, "device=cpu", f"out={folder}", "overwrite=true"]):
            raise SystemExit(1)
        record.write_text(json.dumps(time.process_time() - started))
    return tr.learning.load_network(folder / "model.ckpt"), json.loads(record.read_text())


def trained_networks(folder: Path) -> dict[str, Trained]:
    return {name: trained(folder / name, *line.split()) for name, line in NETWORKS.items()}


@torch.no_grad()
def measure(method: Method, scans: Sequence[tr.Study]) -> list[Figures]:
    """Reconstruct each scan from its counts: only the projector is already built."""
    figures = []
    for scan in scans:
        blind = scan.replace(truth=None)
        blind.projector(torch.zeros_like(scan.truth))
        started = time.process_time()
        image = method(blind)
        seconds = time.process_time() - started
        error, ssim = tr.metrics.relative_l2_error, tr.metrics.ssim
        figures.append(
            Figures(float(error(image, scan.truth)), float(ssim(image, scan.truth)), seconds)
        )
    return figures


def classical(name: str, **options: float) -> Method:
    solver = tr.solvers.create(name, **options)
    return lambda study: solver(study).image


def best_filtered_mlem(scans: Sequence[tr.Study]) -> dict[str, float]:
    """Return the iterations and the filter with the least mean error."""
    errors = {(count, fwhm): 0.0 for count in EM_ITERATIONS for fwhm in FILTERS}
    for scan in scans:
        state = None
        for count in EM_ITERATIONS:
            state = tr.solvers.MLEM(count)(scan, state=state).state
            for fwhm in FILTERS:
                image = gaussian_filter(state.image, fwhm, scan.voxel_size)
                errors[count, fwhm] += float(tr.metrics.relative_l2_error(image, scan.truth))
    return dict(zip(("iterations", "fwhm"), min(errors, key=errors.__getitem__), strict=True))


def mean_error(figures: Sequence[Figures]) -> float:
    return fmean(each.error for each in figures)


def print_row(name: str, figures: Sequence[Figures], training: float | None = None) -> None:
    ssim, seconds = fmean(each.ssim for each in figures), fmean(each.seconds for each in figures)
    cost = "" if training is None else f"{training / 60:.1f} min"
    print(
        f"| {name} | {mean_error(figures):.3f} | {ssim:.3f} | {seconds:.2f} s | {cost} |",
        flush=True,
    )


def classical_rows(scans: Sequence[tr.Study], depth: int) -> None:
    """Print the rows of the classical solvers, which are tuned on these very scans."""
    options = best_filtered_mlem(scans)
    print_row(f"mlem, {options}", measure(classical("mlem", **options), scans))
    print_row(f"dct, {depth} iterations", measure(classical("dct", iterations=depth), scans))
    runs = {w: measure(classical("dct", weight=w, iterations=1000), scans) for w in WEIGHTS}
    best = min(runs, key=lambda weight: mean_error(runs[weight]))
    print_row(f"dct, converged, weight {best}", runs[best])
    if len(scans) > 1:
        by_scan = zip(*runs.values(), strict=True)
        own = [min(figures, key=lambda each: each.error) for figures in by_scan]
        print_row("dct, converged, each scan's best weight", own)
    print("\nError by weight:", {weight: round(mean_error(runs[weight]), 4) for weight in runs})


def compare(scans: Sequence[tr.Study], networks: dict[str, Trained]) -> None:
    """Print the table of some scans."""
    print("\n| Method | Error | SSIM | CPU time a scan | Training |\n|---|---|---|---|---|")
    for name, (network, seconds) in networks.items():
        measure(network, scans[:1])  # loads the kernels
        print_row(name, measure(network, scans), seconds)
    classical_rows(scans, networks["unrolled"][0].iterations)


def unseen_phantoms(folder: Path) -> list[tr.Study]:
    """Return the test set of a run."""
    network = tr.learning.load_network(folder / "model.ckpt")
    examples, _ = examples_of(OmegaConf.load(folder / "config.yaml"), network)
    return [example.study for example in examples.test]


def trained_on_counts(scan: tr.Study, folder: Path) -> Trained:
    """Return the network of `torchrecon train scan=`, on a copy of the scan without its truth."""
    tr.save(scan.replace(truth=None), folder / "counts_alone.h5")
    return trained(folder / "own_counts", f"scan={folder / 'counts_alone.h5'}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("scan", type=Path, nargs="?")
    arguments = parser.parse_args()
    folder = arguments.folder
    networks = trained_networks(folder)
    print(describe_machine())
    compare(unseen_phantoms(folder / "unrolled"), networks)
    if arguments.scan is not None:
        scan = tr.load(arguments.scan)
        compare([scan], networks | {"own_counts": trained_on_counts(scan, folder)})


if __name__ == "__main__":
    main()
