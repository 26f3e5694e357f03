"""Random scans of random phantoms: the kind of scanner, its blur and the counts all vary."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch

from torchrecon.errors import check_choice, check_count, check_positive
from torchrecon.geometry import RingScanner
from torchrecon.kernels.lines import MM_PER_PS
from torchrecon.kinetics import Frames
from torchrecon.operators.transforms.blur import gaussian_filter
from torchrecon.physics.study import Study
from torchrecon.simulation.grid import Grid
from torchrecon.simulation.pet import PETScanner
from torchrecon.simulation.pet_3d import PETScanner3D
from torchrecon.simulation.protocol import CARBON_11, FLUORINE_18
from torchrecon.simulation.random.curves import random_schedule
from torchrecon.simulation.random.phantom import RandomPhantom
from torchrecon.simulation.random.shapes import log_uniform
from torchrecon.simulation.scanner import add_noise
from torchrecon.simulation.spect import WATER_AT_140_KEV

Random = np.random.Generator

_MOST_EVENTS = 4e5
_MOST_VOXELS = 2.5e5  # over all frames


def random_scan(seed: int, kind: str = "sinogram", size: float = 1.0) -> Study:
    """Return a small noisy scan of a `RandomPhantom`, with its truth. A seed gives the same scan.

    Args:
        seed: Of the object, the scanner and the noise.
        kind: `sinogram` (2D PET), `stack` (of such slices), `events` (3D PET, mostly with time of
            flight) or `spect` (one frame, through parallel holes).
        size: Multiplies the number of voxels along each axis.
    """
    index = list(KINDS).index(check_choice("kind", kind, KINDS))
    random = np.random.default_rng([check_count("seed", seed, minimum=0), index])
    return KINDS[kind](random, check_positive("size", size))


def _sinogram(random: Random, size: float) -> Study:
    return _planes(random, _side(random, 48, 128, size), None)


def _stack(random: Random, size: float) -> Study:
    return _planes(random, _side(random, 32, 64, size), _side(random, 16, 24, size))


def _planes(random: Random, side: int, slices: int | None) -> Study:
    pixel, voxels = log_uniform(random, 160, 450) / side, side**2 * (slices or 1)
    protocol = _protocol(random, voxels, 0.35 if slices else 0.18, pixel)
    a_voxel = log_uniform(random, 1.5, 4000) * len(protocol["schedule"]) ** 0.3
    scanner = PETScanner(
        size=side,
        slices=slices,
        views=8 * max(round(side * random.uniform(0.7, 1.3) / 8), 1),
        bins=round(side * random.uniform(0.9, 1.4)),
        counts=a_voxel * voxels / (4 if slices else 1),
        scatter_fraction=random.uniform(0, 0.4),
        randoms_fraction=random.uniform(0, 0.6) ** 2,
        oversampling=1 if slices or random.random() < 0.25 else 2,
        **protocol,
    )
    study = scanner.acquire(_phantom(random, side, pixel, pixel * (slices or 0)), _seed(random))
    return study.replace(resolution=_modelled(random, study.resolution))


def _events(random: Random, size: float) -> Study:
    side, slices = _side(random, 32, 52, size), _side(random, 18, 32, size)
    pixel = log_uniform(random, 2, 6)
    width, length = side * pixel, slices * pixel * random.choice([1, log_uniform(random, 0.6, 1.6)])
    crystal, radius = pixel * random.uniform(0.9, 1.7), width * random.uniform(0.7, 0.9)
    rings = max(round(length / crystal), 2)
    timing = log_uniform(random, 6, 40) * pixel
    # Randoms stand in for scatter too, so a short window keeps them near the body.
    geometry = RingScanner.cylinder(
        rings,
        16 * math.ceil(math.tau * radius / crystal / 16),
        radius,
        length / (rings - 0.5),
        tof_resolution=timing / MM_PER_PS,
        coincidence_window=(width + 2 * timing) / MM_PER_PS,
    )
    protocol = _protocol(random, side**2 * slices, 0.4, pixel)
    protocol["resolution"] *= 0.7  # the crystals add to it
    a_voxel = log_uniform(random, 0.2, 25) * len(protocol["schedule"]) ** 0.25
    scanner = PETScanner3D(
        geometry=geometry,
        size=side,
        slices=slices,
        tof=bool(random.random() < 0.75),
        counts=min(a_voxel * side**2 * slices, _MOST_EVENTS * size**3),
        randoms_fraction=random.uniform(0.02, 0.6),
        oversampling=1,
        **protocol,
    )
    study = scanner.acquire(_phantom(random, side, pixel, length), _seed(random))
    return study.replace(resolution=_modelled(random, study.resolution))


def _spect(random: Random, size: float) -> Study:
    side, slices = _side(random, 32, 52, size), _side(random, 16, 28, size)
    pixel, views = log_uniform(random, 3, 7), 8 * int(random.integers(4, 9))
    grid = Grid((slices, side, side), (pixel,) * 3)
    phantom = _phantom(random, side, pixel, pixel * slices)
    truth, density = phantom.activity(grid, Frames.consecutive([1.0]))
    blank = Study(
        modality="spect",
        counts=torch.zeros(views, slices, side),
        angles=random.choice([math.pi, math.tau, math.tau]) * torch.arange(views).double() / views,
        bin_size=pixel,
        frame_duration=torch.ones(1),
        radius=torch.tensor(side * pixel * random.uniform(0.55, 0.9)),
        blur=(random.uniform(0.01, 0.035), pixel * random.uniform(0.25, 0.5)),
        mu_map=WATER_AT_140_KEV * density,
    )
    trues = blank.projector(gaussian_filter(truth, pixel * random.uniform(0, 1), grid.spacing))
    scatter = random.uniform(0, 0.5) * gaussian_filter(trues, 12 * pixel, (pixel, pixel))
    factor = log_uniform(random, 1, 300) * truth.numel() / float(trues.sum())
    known = {"factors": factor, "truth": truth, "labels": phantom.labels(grid)}
    study = blank.replace(counts=factor * (trues + scatter), background=factor * scatter, **known)
    return add_noise(study, _seed(random))


def _protocol(random: Random, voxels: float, static: float, pixel: float) -> dict:
    """Return a PET scanner's frames, tracer and blur. The share `static` of scans has one frame."""
    # Many frames cost more to project, and teach little more than a few do.
    most = min(max(_MOST_VOXELS / voxels, 10), 150)
    frames = round(log_uniform(random, 8, most)) if random.random() < 0.45 else 4
    frames = frames if random.random() < 0.8 else int(random.integers(2, 8))
    frames = 1 if random.random() < static else frames
    return {
        "schedule": random_schedule(random, frames),
        "half_life": [FLUORINE_18, FLUORINE_18, CARBON_11, None][random.integers(4)],
        "resolution": pixel * random.uniform(0.5, 2.6),
        "attenuation": bool(random.random() < 0.9),
    }


def _modelled(random: Random, resolution: float) -> float:
    """Return the blur that the study is told of. A user often knows only part of it, or none."""
    return resolution if random.random() < 0.6 else resolution * random.choice([0, 0, 0.7])


def _phantom(random: Random, side: int, pixel: float, length: float) -> RandomPhantom:
    # Tissue does not stop having structure where the pixels can no longer show it.
    detail = pixel * log_uniform(random, 0.55, 1.2)
    return RandomPhantom(
        field_of_view=side * pixel, subject=_seed(random), detail=detail, length=length
    )


def _side(random: Random, least: int, most: int, size: float) -> int:
    return 2 * max(round(size * log_uniform(random, least, most) / 2), 2)


def _seed(random: Random) -> int:
    return int(random.integers(2**62))


KINDS: Mapping[str, Callable[[Random, float], Study]] = {
    "sinogram": _sinogram,
    "stack": _stack,
    "events": _events,
    "spect": _spect,
}
