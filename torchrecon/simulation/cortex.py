"""The folds of the cerebral cortex in an axial slice."""

import math

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

# The brain's half width and half length, in mm.
HALF_WIDTH, HALF_LENGTH = 66.0, 84.0

_SULCI = 17  # on each side
_STEP = 0.7  # mm between the points that trace a fold
_REACH = 8.0  # mm; distances beyond it are not needed


def taper(y: Tensor | float) -> Tensor | float:
    """Return how much wider than an ellipse the head is: it narrows towards the forehead."""
    return 1 + 0.09 * y / HALF_LENGTH


def fold_distance(x: Tensor, y: Tensor, random: np.random.Generator) -> Tensor:
    """Return the distance in mm to the nearest fissure or sulcus, up to 8 mm."""
    folds = [
        _trace((0, -HALF_LENGTH), math.pi / 2, 42, 0.01, random),
        _trace((0, HALF_LENGTH), -math.pi / 2, 48, 0.01, random),
    ]
    for side in (-1, 1):
        folds += [fold * (side, 1) for fold in _hemisphere(random)]
    places = torch.stack([x, y], -1).numpy()
    distance, _ = KDTree(np.concatenate(folds)).query(places, distance_upper_bound=_REACH)
    return torch.from_numpy(distance).float().clamp_max(_REACH)


def _hemisphere(random: np.random.Generator) -> list[np.ndarray]:
    """Return the folds of the side x > 0."""
    lateral_fissure = _trace((63, -20), 2.85, 23, 0.03, random)
    insula = [
        _trace(lateral_fissure[-1], heading, length, 0.04, random)
        for heading, length in ((-1.95, 14), (1.55, 29))
    ]
    medial = [
        _trace((0, y + random.normal(0, 1.5)), random.normal(0, 0.3), length, 0.1, random)
        for y, length in ((-66, 7), (-53, 10), (47, 13), (63, 10))
    ]
    folds = [lateral_fissure, *insula, *medial]
    for index in range(1, _SULCI):
        angle = math.pi * ((index + random.uniform(-0.2, 0.2)) / _SULCI - 0.5)
        y = HALF_LENGTH * math.sin(angle)
        x = HALF_WIDTH * math.cos(angle) * float(taper(y))
        if abs(y + 20) > 7:
            inward = math.atan2(-y / HALF_LENGTH**2, -x / HALF_WIDTH**2)
            deepest = 12 if -35 < y < 20 else 15 if abs(y) > 76 else 25
            folds += _sulcus((x, y), inward, deepest * random.uniform(0.5, 1), random)
    return folds


def _sulcus(
    start: tuple[float, float], heading: float, depth: float, random: np.random.Generator
) -> list[np.ndarray]:
    """Return a winding sulcus; a deep one branches."""
    trunk = _trace(start, heading + random.normal(0, 0.15), depth, 0.11, random)
    if depth < 17:
        return [trunk]
    fork = trunk[round(len(trunk) * random.uniform(0.6, 0.8))]
    return [trunk, _trace(fork, heading + random.choice([-1.1, 1.1]), 6, 0.1, random)]


def _trace(
    start: tuple[float, float] | np.ndarray,
    heading: float,
    length: float,
    wander: float,
    random: np.random.Generator,
) -> np.ndarray:
    """Return the points `(n, 2)` of a walk whose heading drifts by `wander` radians a step."""
    headings = heading + random.normal(0, wander, math.ceil(length / _STEP)).cumsum()
    return np.asarray(start) + _STEP * np.stack([np.cos(headings), np.sin(headings)], 1).cumsum(0)
