"""A head of ellipsoids in any pose, and its scan. SciPy turns it, and photons are followed."""

from functools import cache

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from torchrecon import Study
from torchrecon.geometry import RingScanner
from torchrecon.physics.coincidences.detectors import RingDetectors
from torchrecon.simulation.coincidences import Recorder
from torchrecon.simulation.grid import Grid
from torchrecon.simulation.photons import Transport

STILL, NOD, ROLL = (0, 0, 0, 0, 0, 0), (2, -5, 7, 11, 0, -4), (-9, 3, -3, -3, 7, 12)
SCANNER = RingScanner.cylinder(18, 128, 170.0, 10.0)
GRID, FINE = Grid((20, 26, 26), 8.0), Grid((50, 65, 65), 3.2)
# The centre and the half axes of the scalp, the cortex, the white matter, two nuclei and a lesion.
PARTS = [
    ((4, -6, 0), (60, 80, 52)),
    ((4, -3, 3), (52, 69, 43)),
    ((4, -3, 3), (38, 55, 29)),
    ((22, 22, 8), (11, 20, 11)),
    ((-18, 30, -10), (12, 12, 12)),
    ((-22, -34, 14), (14, 14, 14)),
]
EARLY, LATE = np.array([0, 2.0, 3, 2, 3, 3, 1.5]), np.array([0, 0.5, 4, 1, 5, 6, 9])


def labels(pose, grid=FINE):
    z, y, x = (axis.numpy() for axis in grid.coordinates())
    turn = Rotation.from_euler("xyz", pose[3:], degrees=True).as_matrix()
    points = (np.stack([x, y, z], -1) - pose[:3]) @ turn
    found = np.zeros(grid.shape, int)
    for label, (centre, axes) in enumerate(PARTS, 1):
        found[(((points - centre) / axes) ** 2).sum(-1) < 1] = label
    return found


def activity(pose, lateness=1.0, grid=FINE):
    return torch.tensor((EARLY + lateness * (LATE - EARLY))[labels(pose, grid)]).float()


def averaged(image):
    return torch.nn.functional.adaptive_avg_pool3d(image[None], GRID.shape)[0]


@cache
def scan(*spells):
    """Return the events of spells of 10 s, each given as a pose, a lateness and a dose."""
    random, detectors, lists = np.random.default_rng(0), RingDetectors(SCANNER, None, 120.0), []
    for number, (pose, lateness, dose) in enumerate(spells):
        mu = 0.0096 * (activity(pose) > 0)
        recorder = Recorder(Transport(SCANNER, FINE, mu > 0, mu, 0.0), detectors, 300.0, 3e3, None)
        trues = recorder.trues(activity(pose, lateness), dose, random)
        lists.append(recorder.frame(trues, 0, (10.0 * number, 10.0 * number + 10), random))
    return Study(
        **{name: torch.cat([each[name] for each in lists]) for name in lists[0]},
        scanner=SCANNER,
        fov_radius=120.0,
        tof_resolution=300.0,
        frame_duration=[10.0] * len(spells),
        image_shape=GRID.shape[1:],
        slices=GRID.shape[0],
        pixel_size=8.0,
        slice_thickness=8.0,
        mu_map=averaged(0.0096 * (activity(STILL) > 0)),
        corrected_for="scatter",
    )
