"""A tiny PET scan as dense numpy matrices, with the scales that docs/weights.md defines.

Only the projector's matrix comes from the package, so a wrong scale there is not repeated here.
"""

import math
from itertools import combinations

import cvxpy as cp
import numpy as np
import torch
from scipy.ndimage import gaussian_filter


class DenseScan:
    """Images are `(frames, voxels)`, and data `(frames, bins)`."""

    def __init__(self, study):
        self.grid, self.spacing = study.grid_shape, np.array(study.voxel_size)
        voxels, frames = math.prod(self.grid), len(study.counts)
        units = torch.eye(voxels, dtype=torch.float64).view(voxels, *self.grid)
        self.matrix = study.projector(units).flatten(1).T.numpy()
        durations = study.frame_duration.view(-1, *[1] * (study.counts.ndim - 1))
        self.counts, self.gain, self.background = (
            each.expand_as(study.counts).flatten(1).numpy()
            for each in (study.counts, study.factors * durations, study.background)
        )
        self.composite = self._composite()
        self.level = (self.composite**2).sum(1) / self.composite.sum(1)
        self.noise_scale = self._noise_scale()
        squared_snr = (self.noise_scale * self.level) ** 2
        self.scale = self.noise_scale / (squared_snr + squared_snr.mean() / 16) ** 0.2
        self.x = cp.Variable((frames, voxels), nonneg=True)

    def mean(self, image):
        return self.gain * (image @ self.matrix.T) + self.background

    def pairs(self):
        """Return the voxels that touch, and the side of a pixel over their distance."""
        places = np.argwhere(np.ones(self.grid))
        first, second = np.array(list(combinations(range(len(places)), 2))).T
        steps = places[first] - places[second]
        near = abs(steps).max(1) == 1
        distances = np.linalg.norm(steps[near] * self.spacing, axis=1)
        return first[near], second[near], self.spacing[-1] / distances

    def minimiser(self, penalty, constraints=()):
        mean = cp.multiply(self.gain, self.x @ self.matrix.T) + self.background
        poisson = cp.sum(mean - cp.multiply(self.counts, cp.log(mean)))
        problem = cp.Problem(cp.Minimize(poisson + penalty), list(constraints))
        problem.solve(solver=cp.CLARABEL, max_step_fraction=0.8)
        return torch.from_numpy(self.x.value).view(-1, *self.grid)

    def smooth_sum(self):
        """Return the smoothed MLEM image of all frames together."""
        counts, gain, background = self.counts.sum(0), self.gain.sum(0), self.background.sum(0)
        sensitivity = gain @ self.matrix
        image = flat = np.full_like(sensitivity, (counts - background).sum() / sensitivity.sum())
        for _ in range(16):
            ratio = gain * counts / (gain * (self.matrix @ image) + background)
            image = np.maximum(image * (ratio @ self.matrix) / sensitivity, 1e-3 * flat)
        return self.smoothed(image)

    def smoothed(self, image):
        """With a FWHM of two pixels."""
        sigma = 2 * self.spacing[-1] / math.sqrt(8 * math.log(2)) / self.spacing
        return gaussian_filter(image.reshape(self.grid), sigma, truncate=6).ravel()

    def _composite(self):
        image, trues = self.smooth_sum(), (self.counts - self.background).sum(1)
        return np.outer(trues / (self.gain @ self.matrix @ image), image)

    def _noise_scale(self):
        shadow = self.matrix @ self.composite.sum(0) / self.composite.sum()
        plane = self.matrix.reshape(-1, *self.grid)
        spots = [[int(share * size) for size in self.grid[-2:]] for share in (0.37, 0.5, 0.58)]
        entries = np.array([plane[..., row, col] for row, col in spots])
        mean_count = (self.counts @ shadow + shadow.max()) / shadow.sum()
        information = (entries**2).sum() / entries.sum() * (self.gain**2 @ shadow) / mean_count
        return np.sqrt(information)
