"""SPECT OSEM, 4 x 8 with attenuation and blur at 128x128x64 and 120 views, against PyTomography.

It takes STIR's SimSET scan, or where that is absent a simulated cylinder of its size.
Each time includes building the projector.
"""

import math
from importlib.util import find_spec

import torch

import torchrecon as tr
from experiments.speed import spect_peer
from experiments.speed.timing import outside_scan, report, seconds
from torchrecon.geometry.grid import centred_positions
from torchrecon.simulation import add_noise


def scan(path: str | None) -> tr.Study:
    """Return the scan with the collimator's blur and a centred cylinder of water."""
    position = centred_positions(128, 3.32)
    inside = (position[:, None].hypot(position) < 100).float()
    physics = {"blur": (0.0163, 1.466), "mu_map": 0.015 * inside}
    if path is not None:
        return tr.load(path, **physics)
    angles, counts = torch.arange(120) * math.tau / 120, torch.zeros(120, 64, 128)
    camera = {"modality": "spect", "bin_size": 3.32, "radius": 150.0}
    empty = tr.Study(counts=counts, angles=angles, **camera, **physics)
    return add_noise(empty.replace(counts=empty.projector(inside.expand(64, -1, -1))))


def main() -> None:
    path = outside_scan("spect-simset/input.hs")
    study, images = scan(path), []
    solver = tr.solvers.OSEM(iterations=4, subsets=8)
    ours = seconds(lambda: images.append(solver(tr.Study(**study.fields())).image[0]), repeats=2)
    if find_spec("pytomography") is None:
        print(f"OSEM took {ours:.3g} s. Install pytomography to compare.")
        return
    theirs = seconds(lambda: images.append(spect_peer.osem(study, 4, 8)), repeats=1, warm_up=False)
    difference = (images[0] - images[-1]).norm() / images[-1].norm()
    note = f"{'SimSET' if path else 'simulated'}; the images differ by {difference:.1%}"
    report("SPECT OSEM 4 x 8, 128x128x64, 120 views", ours, "PyTomography", theirs, note)


if __name__ == "__main__":
    main()
