"""Random shapes, each as the signed distance in mm to its surface: positive inside."""

import math

import numpy as np
import torch
from torch import Tensor

from torchrecon.geometry.grid import centred_positions
from torchrecon.simulation.grid import Grid

_WAVES = 48


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    """Return a number between two others, with each factor of ten as likely as the next."""
    return math.exp(random.uniform(math.log(low), math.log(high)))


class Shapes:
    """Draws on a grid. The same random numbers give the same shapes on any grid."""

    def __init__(self, grid: Grid, random: np.random.Generator) -> None:
        self.grid, self.random = grid, random
        axes = [
            centred_positions(*each).float() for each in zip(grid.shape, grid.spacing, strict=True)
        ]
        self._axes = axes if len(axes) == 3 else [torch.zeros(1), *axes]

    def noise(self, wavelength: float) -> Tensor:
        """Return a smooth field of unit variance: a sum of plane waves of about this length."""
        random = self.random
        directions = random.normal(size=(_WAVES, 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        stretch = self._rotation() * np.exp(random.normal(0, 0.25, 3))
        spread = np.exp(random.normal(0, random.uniform(0.1, 0.7), (_WAVES, 1)))
        vectors = torch.tensor(math.tau / wavelength * spread * directions @ stretch.T).float()
        heights = torch.tensor(np.exp(1j * random.uniform(0, math.tau, _WAVES)) / spread[:, 0])
        z, y, x = (
            torch.exp(1j * axis.outer(along))
            for axis, along in zip(self._axes, vectors.T, strict=True)
        )
        heights = (math.sqrt(2) * heights / heights.norm()).to(x)
        return ((heights * z[:, None] * y) @ x.T).real.reshape(self.grid.shape)

    def patches(self, wavelength: float, threshold: float) -> Tensor:
        """Return where noise is above a threshold: islands if that is high, and a maze at 0."""
        return (self.noise(wavelength) - threshold) * wavelength / 5

    def ellipsoid(
        self, centre: np.ndarray, radii: np.ndarray, power: float = 2.0, upright: bool = False
    ) -> Tensor:
        """Return a turned ellipsoid, which a higher power makes boxy. Vectors are `(z, y, x)`."""
        turn = self._rotation(upright) / radii
        z, y, x = (axis - float(at) for axis, at in zip(self._axes, centre, strict=True))
        own = [a * z[:, None, None] + b * y[:, None] + c * x for a, b, c in turn.T.tolist()]
        reach = sum(each.abs() ** power for each in own) ** (1 / power)
        slope = sum((each / radius) ** 2 for each, radius in zip(own, radii.tolist(), strict=True))
        stride = (sum(each**2 for each in own) + 1e-9) / (slope + 1e-9 / float(radii.min()) ** 2)
        return ((1 - reach) * stride**0.5).reshape(self.grid.shape)

    def _rotation(self, upright: bool = False) -> np.ndarray:
        if not upright:
            return np.linalg.qr(self.random.normal(size=(3, 3)))[0]
        angle = self.random.uniform(0, math.tau)
        cos, sin = math.cos(angle), math.sin(angle)
        return np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])
