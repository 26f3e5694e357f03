"""The standard deviation from one scan's resampled counts, against that over true repeats.

Run with `python -m experiments.uncertainty [METHOD...]`. Methods that are named take the place of
those of the 2D cases.
"""

import sys
from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor

import torchrecon as tr
from torchrecon.metrics import compare_methods, region_curves
from torchrecon.simulation import add_noise, create_phantom, create_scanner

REPEATS = 100
# The phantom, the scanner and its options.
SCANS = {
    "2D": ("thorax", "thorax", {"size": 24, "frames": 4}),
    "SPECT": ("torso", "torso", {"size": 16, "slices": 6, "steps": 12, "view_duration": 6.0}),
    "Events": ("brain", "small", {"size": 16, "slices": 4, "frames": 2}),
}


def repeats_of(scan: str, counts: float) -> list[tr.Study]:
    """Return scans of one phantom that differ in their noise alone."""
    name, scanner_name, options = SCANS[scan]
    phantom, scanner = create_phantom(name), create_scanner(scanner_name, counts=counts, **options)
    if scan == "Events":
        return [scanner.acquire(phantom, seed) for seed in range(REPEATS + 1)]
    means = scanner.expected(phantom)
    return [add_noise(means, seed) for seed in range(REPEATS + 1)]


def deviation_row(scan: str, counts: float, method: str) -> str:
    """Return the predicted over the true standard deviations, as cells of a table."""
    first, *others = repeats_of(scan, counts)
    run = tr.reconstruct(first, method, uncertainty=True, corrections={"scatter": "none"})
    assert run.uncertainty is not None and first.labels is not None
    images = torch.stack([tr.solvers.create(method)(study).image for study in others])
    curves = region_curves(images, first.labels)
    true = torch.stack([curve.std(0) for curve in curves.values()])
    predicted = torch.stack([run.uncertainty.regions[label] for label in curves])
    ratios, of_curves = predicted / true, predicted.norm(dim=1) / true.norm(dim=1)
    of_voxels = (run.uncertainty.image / images.std(0))[:, first.labels > 0]
    span = f"{of_curves.min():.2f} to {of_curves.max():.2f}"
    return f"{ratios.median():.2f} | {span} | {_near_one(ratios):.0%} | {of_voxels.nanmedian():.2f}"


def comparison_line(counts: float, scans: int = 30) -> str:
    """Tell how the stated error of a difference compares with its spread over true repeats."""
    methods = {name: tr.solvers.create("osem", fwhm=fwhm) for name, fwhm in (("a", 0), ("b", 25))}
    found = [compare_methods(study, methods) for study in repeats_of("2D", counts)[:scans]]
    leads = torch.tensor([each.excess[1] * (1 if each.best == "a" else -1) for each in found])
    stated = torch.tensor([each.errors[1] for each in found]).mean()
    return f"{counts:.0e} counts: a difference spreads by {leads.std():.1f}; stated {stated:.1f}."


def _near_one(ratios: Tensor) -> float:
    return float(((ratios - 1).abs() <= 0.2).float().mean())


def main(methods: Sequence[str]) -> None:
    cases = list(product(["2D"], (1e4, 1e6), methods or ("osem", "dct")))
    cases += [] if methods else [("SPECT", 1e5, "osem"), ("Events", 2e4, "osem")]
    print("| Scan | Counts | Method | Regions | Whole curves | Within 20% | Voxels |")
    print("|---|---|---|---|---|---|---|")
    for scan, counts, method in cases:
        row = deviation_row(scan, counts, method)
        print(f"| {scan} | {counts:.0e} | `{method}` | {row} |", flush=True)
    if not methods:
        print(comparison_line(1e4))


if __name__ == "__main__":
    main(sys.argv[1:])
