"""What guidance does to lesions that the anatomy lacks: `python -m experiments.anatomy`."""

from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchrecon as tr
from torchrecon.metrics import background_noise, contrast_recovery, relative_l2_error
from torchrecon.operators import GaussianBlur

PICTURE = Path(__file__).parents[1] / "docs" / "figures" / "anatomy.png"
SCAN = {"size": 96, "frames": 1, "counts": 3e5, "subject": 3}
REALISATIONS = 5
# Each guided method, and what it is without an anatomy.
METHODS = {"bowsher": "rdp", "kem": "kem", "nonlocal": "nonlocal"}
T1 = {"grey matter": 0.6, "white matter": 1.0, "striatum": 0.7, "thalamus": 0.8, "csf": 0.15}
T1 |= {"scalp": 0.9, "skull": 0.1, "lesion 1": 0.35, "lesion 2": 0.35, "lesion 3": 0.35}
REGIONS = tr.simulation.Brain().regions


def mri(lesions: int) -> torch.Tensor:
    """Return a T1-like image with a blur of 2 mm, and noise of 3% of white matter."""
    study = tr.simulate("brain", lesions=lesions, **SCAN)
    values = torch.tensor([0.0, *(T1[name] for name in REGIONS)])[study.labels.long()]
    noise = torch.randn(values.shape, generator=torch.Generator().manual_seed(0))
    return GaussianBlur(values.shape, 2.0, study.voxel_size)(values) + 0.03 * noise


def scores(images: torch.Tensor, study: tr.Study) -> list[float]:
    """Return the error, the noise in white matter and each lesion's contrast recovery."""
    white, mean = study.labels == REGIONS["white matter"], images.mean(0)
    error = sum(relative_l2_error(image, study.truth) for image in images) / len(images)
    lesions = (study.labels == REGIONS[f"lesion {number}"] for number in (1, 2, 3))
    contrasts = (contrast_recovery(mean, study.truth, lesion, white) for lesion in lesions)
    return [float(each) for each in (error, background_noise(images, white), *contrasts)]


def main() -> None:
    scans = [tr.simulate("brain", seed=seed, **SCAN) for seed in range(REALISATIONS)]
    anatomies = {"no MRI": None, "MRI with the lesions": mri(3), "MRI without them": mri(0)}
    figure = Figure(figsize=(8, 7), layout="constrained")
    axes, truth = figure.subplots(len(anatomies), len(METHODS) + 1), scans[0].truth[0]

    def draw(row: int, column: int, image: torch.Tensor, title: str, is_mri: bool = False) -> None:
        style = {"cmap": "gray"} if is_mri else {"cmap": "magma", "vmax": truth.max()}
        axes[row, column].imshow(image[6:-6, 14:-14], vmin=0, **style)
        axes[row, column].set(xticks=[], yticks=[], title=title)

    for row, (title, anatomy) in enumerate(anatomies.items()):
        draw(row, 0, *((truth, "truth") if anatomy is None else (anatomy, title, True)))
    print("| Method | Anatomy | Error | Noise | Large lesion | Middle | Small |")
    for column, (guided, blind) in enumerate(METHODS.items(), start=1):
        for row, (title, anatomy) in enumerate(anatomies.items()):
            method = blind if anatomy is None else guided
            solver = tr.solvers.create(method)
            images = torch.stack([solver(scan.replace(anatomy=anatomy)).image for scan in scans])
            error, *others = scores(images, scans[0])
            cells = " | ".join(f"{each:.2f}" for each in others)
            print(f"| `{method}` | {title} | {error:.3f} | {cells} |", flush=True)
            draw(row, column, images[0, 0], method)
    figure.savefig(PICTURE, dpi=80)


if __name__ == "__main__":
    main()
