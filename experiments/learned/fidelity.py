"""Whether `learned` erases or invents, beside `dct`: `python -m experiments.learned.fidelity`.

All figures are of the last three frames, over noise realisations. `dct` has the weight with the
least error on the first realisation. The uniform phantom has none such, so there it is the default.
"""

import numpy as np
import torch
from torch import Tensor

import torchrecon as tr
from experiments.learned import scans
from experiments.learned.compare import run, tuned
from torchrecon.metrics import contrast_recovery
from torchrecon.simulation import LabelMap, PETScanner, add_noise

REALISATIONS = 16
LEVELS = 3e5, 3e6
LATE = slice(-3, None)
# Each anatomy's tissues, and that in which the lesions lie.
ANATOMIES = {scans.brain: (scans.BRAIN, "white matter"), scans.abdomen: (scans.ABDOMEN, "liver")}


def late_images(expected: tr.Study, weight: float | None = None) -> dict[str, Tensor]:
    """Return each method's `(realisations, frames, rows, cols)`."""
    studies = [add_noise(expected, seed) for seed in range(REALISATIONS)]
    methods = {"dct": {"weight": weight or tuned(studies[0], "dct")[0]["weight"]}, "learned": {}}
    return {
        method: torch.stack([run(study, method, **options)[0][LATE] for study in studies])
        for method, options in methods.items()
    }


def lesions_and_regions() -> None:
    print(
        f"| Scan | Method | Contrast kept at {scans.LESION_SIZES} mm | Region bias: mean | Each |"
    )
    for anatomy, (tissues, host) in ANATOMIES.items():
        around = list(tissues).index(host) + 1
        phantom = scans.with_lesions(anatomy(), around)
        for counts in LEVELS:
            expected = PETScanner(counts=counts, **scans.SCANNER).expected(phantom)
            labels, truth = expected.labels, expected.truth[LATE].mean(0)[None]
            lesions = [labels == scans.FIRST_LESION + k for k in range(len(scans.LESION_SIZES))]
            regions = [labels == k for k in labels.unique().tolist() if 0 < k < scans.FIRST_LESION]
            for method, images in late_images(expected).items():
                mean = images.mean((0, 1))[None]
                kept = [contrast_recovery(mean, truth, each, labels == around) for each in lesions]
                biases = torch.stack([mean[0, x].mean() / truth[0, x].mean() - 1 for x in regions])
                cells = [
                    f"{anatomy.__name__}, {counts:.0e} | `{method}`",
                    *(f"{float(each):.2f}" for each in kept),
                    f"{biases.abs().mean():.1%}",
                    " ".join(f"{each:+.1%}" for each in biases),
                ]
                print(f"| {' | '.join(cells)} |", flush=True)


def uniformity() -> None:
    print("| Counts | Method | Bias | Worst ring | Noise | Highest voxel |")
    radius = np.hypot(*(np.indices((256, 256)) - 127.5))
    phantom = LabelMap(image=(radius < 100).astype(int), uptake={1: scans.BRAIN["cortex"][0]})
    for counts in LEVELS:
        expected = PETScanner(counts=counts, **scans.SCANNER).expected(phantom)
        _, y, x = tr.simulation.Grid.of(expected).coordinates()
        rings = (torch.hypot(x, y) / 18).long()  # the first five reach to 10 mm from the wall
        for method, images in late_images(expected, weight=1.0).items():
            errors = images / expected.truth[LATE] - 1
            inside = errors[..., rings < 5]
            worst = max((errors[..., rings == ring].mean() for ring in range(5)), key=abs)
            cells = inside.mean(), worst, inside.std(-1).mean(), inside.amax(-1).mean()
            print(f"| {counts:.0e} | `{method}` | {' | '.join(f'{x:.1%}' for x in cells)} |")


if __name__ == "__main__":
    lesions_and_regions()
    uniformity()
