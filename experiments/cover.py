"""Draw the README's picture from the files of `make demo`: `python -m experiments.cover`."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import torchrecon as tr
from experiments.demo import PHANTOM
from torchrecon.simulation import Grid

PICTURE = Path(__file__).parents[1] / "docs" / "figures" / "cover.png"
METHODS = {"osem": "Filtered OSEM", "dct": "dct"}


def main(folder: Path) -> None:
    study = tr.load(folder / "scan.h5")
    true_ki = PHANTOM.parameter_maps(Grid.of(study))["Ki"]
    found = {"Truth": (study.truth, true_ki)}
    for name, title in METHODS.items():
        result = folder / name / "result.h5"
        ki = tr.fit("patlak", image=result, t_star=600).maps["Ki"].data
        found[title] = tr.io.load_result(result).image, ki

    level = int((study.labels == PHANTOM.regions["lesion 1"]).sum((1, 2)).argmax())
    views = {
        "The last frame": {name: series[-1] for name, (series, _) in found.items()},
        "Patlak's Ki": {name: ki for name, (_, ki) in found.items()},
    }
    figure = Figure(figsize=(10, 2.6), layout="constrained")
    for panel, (title, volumes) in zip(figure.subfigures(1, 2), views.items(), strict=True):
        panel.suptitle(title)
        top = volumes["Truth"][level].max()
        for ax, (name, volume) in zip(panel.subplots(1, 3), volumes.items(), strict=True):
            # The demo's patient lies feet first. As in the report, the right side is on the left.
            ax.imshow(volume[level, :, 5:-5], cmap="magma", vmin=0, vmax=top)
            ax.invert_xaxis()
            for x, side in ((0.03, "R"), (0.92, "L")):
                ax.text(x, 0.92, side, color="white", transform=ax.transAxes)
            ax.set(xticks=[], yticks=[], xlabel=name)
    figure.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "outputs/demo"))
