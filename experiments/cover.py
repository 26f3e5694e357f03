"""Draw the README's picture: `python -m experiments.cover`."""

from pathlib import Path

from matplotlib.figure import Figure

import torchrecon as tr

PICTURE = Path(__file__).parents[1] / "docs" / "figures" / "cover.png"
METHODS = {
    "osem, 7 mm filter": {"name": "osem", "fwhm": 7.0},
    "dct": {"name": "dct"},
    "tnn": {"name": "tnn"},
    "nonlocal": {"name": "nonlocal"},
}
FRAMES = 14, 27


def main() -> None:
    study = tr.simulate("brain")
    images = {"truth": study.truth}
    images |= {title: tr.solvers.create(**each)(study).image for title, each in METHODS.items()}
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    for row, frame in zip(figure.subplots(len(FRAMES), len(images)), FRAMES, strict=True):
        top = 0.8 * study.truth[frame].max()
        for ax, (title, image) in zip(row, images.items(), strict=True):
            ax.imshow(image[frame, 10:-10, 20:-20], cmap="magma", vmin=0, vmax=top)
            ax.set(xticks=[], yticks=[], title=title if frame == FRAMES[0] else "")
        minutes = study.frame_start[frame] / 60
        row[0].set_ylabel(f"{study.frame_duration[frame]:.0f} s at {minutes:.0f} min")
    figure.savefig(PICTURE, dpi=90)


if __name__ == "__main__":
    main()
