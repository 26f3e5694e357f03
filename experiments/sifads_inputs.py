"""Abdalah et al. 2015: spline, FADS and SIFADS on torsos with different input functions.

Run `python -m experiments.sifads_inputs`; `--help` lists the options.
"""

import argparse
import itertools
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchrecon import Study, simulate, solvers
from torchrecon.metrics import curve_error, dice, region_curves

SUBJECTS = range(1, 11)
ORGANS = 1, 2, 3
SMALL = {"size": 40, "slices": 26, "steps": 48, "view_duration": 1.5}
Scan = Callable[..., Study]


def methods(scan: Scan) -> None:
    """Compare the three methods, with the true labels as the static mask."""
    for method in ("sifads", "spline", "fads"):
        _row(method, method, (scan(subject) for subject in SUBJECTS))


def masks(scan: Scan) -> None:
    """Give SIFADS masks that are wrong, or none, and data from its own projector."""

    def shifted(study: Study) -> Tensor:
        return (study.labels * (study.labels <= ORGANS[-1])).roll(1, -1)

    few = SUBJECTS[:3]
    _row("mask a voxel off", "sifads", map(scan, few), shifted)
    _row("no mask, 3 rotations", "sifads", (scan(n, rotations=3) for n in few), lambda _: None)
    _row("simulated on the same grid", "sifads", (scan(n, oversampling=1) for n in few))


def starts(scan: Scan) -> None:
    """Start SIFADS from four sets of splines."""
    study = scan(SUBJECTS[0])
    curves = [
        solvers.create("sifads", splines=count, degree=degree)(study).curves["tissues"]
        for count, degree in ((3, 1), (4, 2), (5, 3), (8, 2))
    ]
    worst = max(float(curve_error(a, b).max()) for a, b in itertools.permutations(curves, 2))
    print(f"Largest difference between the curves of four starts: {worst:.4f}", flush=True)


def _row(
    title: str,
    method: str,
    studies: Iterable[Study],
    mask: Callable[[Study], Tensor | None] = lambda study: study.labels,
) -> None:
    """Print the median, mean and worst curve error of the organs, and their mean and worst Dice."""
    errors, overlaps = [], []
    for study in studies:
        result = solvers.create(method)(study.replace(labels=mask(study), truth=None))
        found, true = (region_curves(each, study.labels) for each in (result.image, study.truth))
        errors += [float(curve_error(found[organ], true[organ])) for organ in ORGANS]
        overlaps += [float(dice(result.labels == organ, study.labels == organ)) for organ in ORGANS]
    error, overlap = torch.tensor(errors), torch.tensor(overlaps)
    figures = error.quantile(0.5), error.mean(), error.max(), overlap.mean(), overlap.min()
    print(f"| {title} | {' | '.join(f'{each:.3f}' for each in figures)} |", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (methods, masks, starts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="40x40x26 voxels and 48 steps")
    parser.add_argument("--only", choices=parts, help="run this part alone")
    arguments = parser.parse_args()

    def scan(subject: int, **options: int) -> Study:
        size = SMALL if arguments.small else {}
        return simulate("torso", subject=subject, seed=subject, **size, **options)

    print("| | Error: median | mean | worst | Dice: mean | worst |\n|---|---|---|---|---|---|")
    for name in [arguments.only] if arguments.only else parts:
        parts[name](scan)


if __name__ == "__main__":
    main()
