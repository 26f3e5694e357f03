"""Methods with their defaults on the two Monte Carlo scans of `../shared/data`, from all events.

    python -m experiments.simset body osem "dct weight=0.7"
    python -m experiments.simset brain patlak --images FOLDER

Each argument is a method, with any options after it. `osem` gets its best filter. The scatter is
estimated once, and no method sees the truth.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
import yaml
from scipy.ndimage import binary_erosion
from torch import Tensor

import torchrecon as tr
from experiments.speed.timing import outside_scan
from torchrecon.corrections.scatter.body import TISSUE
from torchrecon.operators.transforms.blur import gaussian_filter

FILTERS = 0, 6, 8, 10, 12, 14, 17, 20, 24
LESION, T_STAR = 6, 1200


def shared_file(name: str) -> str:
    """Return the path of a file in `../shared/data`, or stop if it is not there."""
    if (path := outside_scan(name)) is None:
        raise SystemExit(f"../shared/data has no {name}.")
    return path


def solver_of(run: str) -> tr.solvers.Solver:
    """Return the solver of a method with its options, as in `dct weight=0.7`."""
    method, *pairs = run.split()
    options = {name: yaml.safe_load(text) for name, text in (x.split("=") for x in pairs)}
    return tr.solvers.create(method, **options)


def region_shares(image: Tensor, study: tr.Study) -> str:
    """Return each region's mean and the truth's, one voxel inside its edge."""
    cells = []
    for label in study.labels.unique()[1:]:
        inside = eroded(study.labels == label)
        means = (float(each[0, inside].mean()) for each in (image, study.truth))
        cells.append("{}: {:.1f} of {:.1f}".format(int(label), *means))
    return ", ".join(cells)


def kinetics(result: tr.solvers.Result, study: tr.Study) -> str:
    """Return the lesion's Ki, whole and a voxel inside its edge, and each frame's total."""
    whole, blood = study.labels == LESION, tr.kinetics.InputFunction.from_study(study)
    frames = tr.kinetics.Frames(study.frame_start, study.frame_duration)

    def influx(series: Tensor, mask: Tensor) -> float:
        curve = series[:, mask].mean(1, keepdim=True)
        return float(tr.kinetics.fit("patlak", curve, blood, frames, t_star=T_STAR)["Ki"])

    found = [influx(result.image, mask) for mask in (whole, eroded(whole))]
    everywhere, in_head = (
        result.image[:, mask].sum(1) / study.truth.sum((1, 2, 3))
        for mask in (study.labels >= 0, study.mu_map > TISSUE)
    )
    return (
        f"Ki {found[0]:.4f} and {found[1]:.4f} of {influx(study.truth, whole):.4f}; totals over "
        f"the truth's {rounded(everywhere)}, in the head {rounded(in_head)}"
    )


def eroded(mask: Tensor) -> Tensor:
    return torch.from_numpy(binary_erosion(mask))


def rounded(values: Tensor) -> list[float]:
    return [round(value, 3) for value in values.tolist()]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("scan", choices=["body", "brain"])
    parser.add_argument("runs", nargs="+")
    parser.add_argument("--images", type=Path, help="a folder to keep the images in")
    settings = parser.parse_args()
    study = tr.load(shared_file(f"simset-{settings.scan}/scan.npz"))
    blind = tr.corrections.estimate_scatter(study.replace(truth=None, labels=None))
    print(blind.scatter.summary)

    for run in settings.runs:
        started = time.process_time()
        result = solver_of(run)(blind)
        cost = f"{result.state.iteration} iterations, {time.process_time() - started:.0f} CPU s"
        error, fwhm = min(
            (float(tr.metrics.relative_l2_error(filtered, study.truth)), fwhm)
            for fwhm in (FILTERS if run.split()[0] == "osem" else [0])
            for filtered in [gaussian_filter(result.image, fwhm, study.voxel_size)]
        )
        is_static = len(result.image) == 1
        more = region_shares(result.image, study) if is_static else kinetics(result, study)
        print(f"| {run} | {error:.3f} at {fwhm} mm | {cost} | {more} |", flush=True)
        if settings.images:
            settings.images.mkdir(parents=True, exist_ok=True)
            np.save(settings.images / f"{settings.scan} {run}.npy", result.image.numpy())


if __name__ == "__main__":
    main()
