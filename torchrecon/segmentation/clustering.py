"""Clusters of time-activity curves. No method forms a voxels x voxels matrix.

Each takes a series `(frames, ...)` and returns labels `(...)`, numbered from 0 in the order of
rising activity, so that 0 is the air where there is any. Distances are Euclidean between curves
times `scale`, one a frame, which should be 1 over the frame's noise.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError, check_count, check_positive

_COMPONENTS = 6  # kinetic curves span few dimensions; the rest is noise
_MOST_POINTS = 20_000  # centres are found from a sample of this size
_CANDIDATES = 64
_LANDMARKS = 200


def kmeans(series: Tensor, clusters: int, *, scale: Tensor | None = None, seed: int = 0) -> Tensor:
    """Return the labels of k-means on the curves, the best of five starts."""
    curves = _Curves(series, scale, seed, components=len(series))
    centres, _ = _lloyd(curves.sample, check_count("clusters", clusters), seed, starts=5)
    return curves.labels(centres)


def dirichlet_process(
    series: Tensor,
    penalty: float = 0.002,
    *,
    most: int = 16,
    scale: Tensor | None = None,
    seed: int = 0,
) -> Tensor:
    """Return the labels of a Dirichlet-process mixture, which chooses the number of clusters.

    In the limit of small variance (DP-means) the mixture minimises the within-cluster scatter
    plus a price for each cluster. The price is `penalty` times the energy of all the curves.
    Clusters are opened one by one, each where it helps most, while they are worth it.
    """
    curves = _Curves(series, scale, seed)
    points = curves.sample
    price = check_positive("penalty", penalty) * np.square(points).sum()
    centres = points.mean(0, keepdims=True)
    scatter = np.square(points - centres).sum()
    while len(centres) < check_count("most", most) and scatter > price:
        trials = [
            _lloyd(points, np.vstack([centres, opening]), seed)
            for opening in _best_openings(points, centres, curves.generator)
        ]
        grown, smaller = min(trials, key=lambda trial: trial[1])
        if scatter - smaller <= price:
            break
        centres, scatter = grown, smaller
    return curves.labels(centres)


def spectral(
    series: Tensor, clusters: int, *, width: float = 0.1, scale: Tensor | None = None, seed: int = 0
) -> Tensor:
    """Return the labels of normalised spectral clustering; on curves, kinetic spectral clustering.

    Affinities are Gaussian, with a sigma of `width` times the length of a typical curve of the
    object. The graph joins 200 landmarks, each of which counts for the voxels nearest to it.
    """
    curves = _Curves(series, scale, seed)
    landmarks, _ = _lloyd(curves.sample, _LANDMARKS, seed)
    sizes = np.bincount(_nearest(curves.sample, landmarks), minlength=len(landmarks)).clip(1)
    energy = np.square(landmarks).sum(1)
    typical = np.average(energy, weights=sizes * np.sqrt(energy) + 1e-300)
    variance = check_positive("width", width) ** 2 * typical + 1e-300
    affinity = np.exp(-_squared_distances(landmarks, landmarks) / (2 * variance))
    # A faint link between all landmarks keeps a stray one from becoming a cluster of its own.
    affinity += 1 / sizes.sum()
    balance = np.sqrt(sizes / (affinity @ sizes))
    vectors = np.linalg.eigh(balance[:, None] * affinity * balance)[1]
    embedding = vectors[:, -check_count("clusters", clusters) :]
    embedding = embedding / np.linalg.norm(embedding, axis=1, keepdims=True)
    centres, _ = _lloyd(embedding, clusters, seed, starts=5, weights=sizes)
    return curves.labels(landmarks, _nearest(embedding, centres))


class _Curves:
    """The curves of a series as points: their leading principal components, at a peak of 1."""

    def __init__(
        self, series: Tensor, scale: Tensor | None, seed: int, components: int = _COMPONENTS
    ) -> None:
        if series.ndim < 2 or not series.numel() or not series.isfinite().all():
            raise InputError("Clustering needs a series (frames, ...) without NaN or infinity.")
        if scale is not None and scale.numel() != len(series):
            raise InputError(f"scale must have one value for each of the {len(series)} frames.")
        self._like = series[0]
        curves = series.detach().flatten(1).cpu().double()
        curves = curves if scale is None else curves * scale.detach().cpu().reshape(-1, 1)
        curves = curves / curves.abs().amax().clamp_min(1e-300)
        axes = torch.linalg.eigh(curves @ curves.T).eigenvectors[:, -components:]
        self._points, self._activity = (curves.T @ axes).numpy(), curves.sum(0).numpy()
        self.generator = np.random.default_rng(seed)
        self.sample = self._points[self.generator.permutation(len(self._points))[:_MOST_POINTS]]

    def labels(self, centres: np.ndarray, groups: np.ndarray | None = None) -> Tensor:
        """Return each voxel's nearest centre, or that centre's group, numbered by activity."""
        nearest = _nearest(self._points, centres)
        _, found = np.unique(nearest if groups is None else groups[nearest], return_inverse=True)
        rank = (np.bincount(found, self._activity) / np.bincount(found)).argsort().argsort()
        return torch.as_tensor(rank[found], device=self._like.device).view(self._like.shape)


def _lloyd(
    points: np.ndarray,
    start: int | np.ndarray,
    seed: int,
    starts: int = 1,
    weights: np.ndarray | None = None,
) -> tuple[np.ndarray, float]:
    """Return the centres and scatter of k-means, from given centres or from a number of them."""
    from sklearn.cluster import KMeans  # slow to import

    if isinstance(start, np.ndarray):
        model = KMeans(len(start), init=start, n_init=1)
    else:
        distinct = len(np.unique(points.round(6), axis=0))
        model = KMeans(min(start, distinct), n_init=starts, random_state=seed)
    model.fit(points, sample_weight=weights)
    return model.cluster_centers_, model.inertia_


def _best_openings(
    points: np.ndarray, centres: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Return the places where a new centre saves most: of all tried, and of the outlying half."""
    cost = _squared_distances(points, centres).min(1)
    drawn = np.sort(generator.random(_CANDIDATES))
    order = cost.argsort()
    candidates = points[order[np.searchsorted(cost[order].cumsum() / cost.sum(), drawn)]]
    saved = (cost[:, None] - _squared_distances(points, candidates)).clip(0).sum(0)
    half = _CANDIDATES // 2
    return candidates[sorted({saved.argmax(), half + saved[half:].argmax()})]


def _nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    blocks = np.array_split(points, math.ceil(len(points) / _MOST_POINTS))
    return np.concatenate([_squared_distances(block, centres).argmin(1) for block in blocks])


def _squared_distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    lengths = np.square(points).sum(1)[:, None] + np.square(others).sum(1)
    return (lengths - 2 * points @ others.T).clip(0)
