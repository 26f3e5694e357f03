"""`learned` beside the classical methods that need no blood, each at its best weight.

    python -m experiments.learned.compare FOLDER
    python -m experiments.learned.compare FOLDER --scans simset-body --methods dct tnn

The classical methods are tuned against the truth of the scan that they are scored on. Their
figures are kept in the folder and reused. It also gets a picture of each scan's last frame.
"""

import argparse
import json
import time
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchrecon as tr
from experiments.learned.scans import SCANS
from torchrecon.metrics import relative_l2_error
from torchrecon.operators.transforms.blur import gaussian_filter

CLASSICAL = "dct", "tnn", "nonlocal", "basis", "rdp", "st_tv", "kem", "osem"
FILTERS = 0, 3, 4, 6, 8, 10, 12, 14, 17, 20, 24  # mm
_RATIO, _MOST_STEPS = 1.5, 6


def run(study: tr.Study, method: str, **options: float) -> tuple[Tensor, float]:
    """Return the image and the processor time. The method is not given the truth."""
    blind, started = study.replace(truth=None, labels=None), time.process_time()
    return tr.solvers.create(method, **options)(blind).image, time.process_time() - started


def tuned(study: tr.Study, method: str) -> tuple[dict[str, float], Tensor]:
    """Step from the default weight, or number of iterations, for as long as the error falls."""
    options = tr.solvers.methods.defaults(method)
    name = "weight" if "weight" in options else "iterations"
    tried: dict[int, tuple[dict[str, float], Tensor]] = {}

    def error_at(step: int) -> float:
        if step not in tried:
            value = options[name] * _RATIO**step
            value = value if name == "weight" else max(round(value), 1)
            image, seconds = run(study, method, **{name: value})
            widths = FILTERS if name == "iterations" else [0]
            images = (gaussian_filter(image, width, study.voxel_size) for width in widths)
            image = min(images, key=lambda each: relative_l2_error(each, study.truth))
            error = float(relative_l2_error(image, study.truth))
            tried[step] = {"error": error, name: value, "seconds": seconds}, image
        return tried[step][0]["error"]

    best, direction = 0, -1 if error_at(-1) < error_at(0) else 1
    while abs(best) < _MOST_STEPS and error_at(best + direction) < error_at(best):
        best += direction
    return tried[best][0] | {"seconds": tried[0][0]["seconds"]}, tried[best][1]


def draw(images: dict[str, Tensor], path: Path) -> None:
    """Draw the last frame and an early one, in the slice with the most activity."""
    truth = images["truth"]
    frames = sorted({len(truth) // 4, len(truth) - 1}, reverse=True)
    figure = Figure(figsize=(3 * len(images), 3 * len(frames)), layout="constrained")
    for frame, row in zip(
        frames, figure.subplots(len(frames), len(images), squeeze=False), strict=True
    ):
        volumes = {name: x[frame].reshape(-1, *x.shape[-2:]) for name, x in images.items()}
        level = volumes["truth"].square().sum((1, 2)).argmax()
        for axes, (name, volume) in zip(row, volumes.items(), strict=True):
            axes.imshow(volume[level], cmap="magma", vmin=0, vmax=volumes["truth"][level].max())
            axes.set(xticks=[], yticks=[], title=f"{name}, frame {frame + 1}")
    figure.savefig(path, dpi=80)


def compare(name: str, methods: list[str], folder: Path) -> float | None:
    """Print a scan's row, and return the share of the error of `dct` that the network removes."""
    study, file = SCANS[name](), folder / f"{name}.json"
    known = json.loads(file.read_text()) if file.exists() else {}
    run(study, "osem", iterations=1)  # so that no method pays for tables and kernels
    for method in (each for each in methods if each not in known):
        known[method], image = tuned(study, method)
        file.write_text(json.dumps(known, indent=1))
        torch.save(image, folder / f"{name}-{method}.pt")
    image, seconds = run(study, "learned")
    error = float(relative_l2_error(image, study.truth))
    ranked = sorted(known, key=lambda method: known[method]["error"])
    shown = {
        each: torch.load(folder / f"{name}-{each}.pt")
        for each in known
        if each in ("dct", ranked[0])
    }
    draw({"truth": study.truth, **shown, "learned": image}, folder / f"{name}.png")
    others = ", ".join(f"`{each}` {known[each]['error']:.3f}" for each in ranked)
    row = f"| {name} | {error:.3f} | {seconds:.1f} s | {others} |"
    if "dct" not in known:
        print(row, flush=True)
        return None
    gain = 1 - error / known["dct"]["error"]
    print(f"{row} {gain:.1%} | {seconds / known['dct']['seconds']:.2f} |", flush=True)
    return gain


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scans", nargs="+", choices=SCANS, default=list(SCANS))
    parser.add_argument("--methods", nargs="*", choices=CLASSICAL, default=list(CLASSICAL))
    settings = parser.parse_args()
    settings.folder.mkdir(parents=True, exist_ok=True)
    print("| Scan | Error | Time | Classical errors | Less than `dct` | Time over that of `dct` |")
    gains = [compare(name, settings.methods, settings.folder) for name in settings.scans]
    if gains := [gain for gain in gains if gain is not None]:
        print(f"On average {sum(gains) / len(gains):.1%} less error than dct.")


if __name__ == "__main__":
    main()
