"""The coincidences of a point source, traced to a ring of crystals with no code of the package."""

import numpy as np

import torchrecon as tr

SOURCE = np.array([21.0, -12.0, 7.0])
RINGS, DETECTORS, RADIUS, PITCH = 12, 64, 70.0, 4.0
MM_PER_PS = 0.299792458  # of light
GRID = {"image_shape": (40, 40), "pixel_size": 2.0, "slices": 23, "slice_thickness": 2.0}


def centre_of(ring, detector, radius=RADIUS):
    """Detector 0 lies on +x, and the numbers turn towards +y."""
    angle, z = 2 * np.pi * detector / DETECTORS, (ring - (RINGS - 1) / 2) * PITCH
    return np.stack([radius * np.cos(angle), radius * np.sin(angle), z], -1)


def coincidences(count=4000, seed=0):
    """Return the rings and detectors `(count, 2)`, the hits `(count, 2, 3)` and `t1 - t2` in ps."""
    way = np.random.default_rng(seed).normal(size=(12 * count, 3))
    way /= np.linalg.norm(way, axis=1, keepdims=True)
    a, b = (way[:, :2] ** 2).sum(1), way[:, :2] @ SOURCE[:2]
    root = np.sqrt(b**2 - a * (SOURCE[:2] @ SOURCE[:2] - RADIUS**2))
    paths = np.stack([-b - root, -b + root], 1) / a[:, None]
    hits = SOURCE + paths[..., None] * way[:, None]
    seen = np.flatnonzero((np.abs(hits[..., 2]) < RINGS * PITCH / 2).all(1))[:count]
    hits, paths = hits[seen], np.abs(paths[seen])
    ring = (hits[..., 2] / PITCH + RINGS / 2).astype(int)
    turn = np.arctan2(hits[..., 1], hits[..., 0]) / (2 * np.pi)
    detector = (turn * DETECTORS).round().astype(int) % DETECTORS
    return ring, detector, hits, (paths[:, 0] - paths[:, 1]) / MM_PER_PS


def brightest_place(study):
    """Return the `(x, y, z)` of the source in a reconstruction."""
    image = tr.reconstruct(study, "mlem", iterations=4).image.sum(0).numpy()
    peak = np.where(image > 0.2 * image.max(), image, 0)
    index = (np.indices(peak.shape) * peak).sum((1, 2, 3)) / peak.sum()
    return ((index - (np.array(peak.shape) - 1) / 2) * study.voxel_size)[::-1]


def timed_place(study):
    """Return the mean of the places that the times of flight give."""
    first, second = study.crystals.numpy()[study.events.numpy()].transpose(1, 0, 2)
    way = (second - first) / np.linalg.norm(second - first, axis=1, keepdims=True)
    return ((first + second) / 2 + way * study.event_tof.numpy()[:, None] * MM_PER_PS / 2).mean(0)


def noticed(study, words):
    return any(words in notice for notice in study.notices)
