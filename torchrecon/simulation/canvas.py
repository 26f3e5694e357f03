"""Paint regions in a subject's own coordinates."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrecon.simulation.grid import Grid
from torchrecon.simulation.variation import Variation

Point = tuple[float, float]
Radii = tuple[float | Tensor, float | Tensor]


class Canvas:
    """A label map, with the place `x, y, z` of each voxel in the reference anatomy, in mm.

    `x` runs to the patient's left and `y` to the back and `z` to the head. Later paint covers
    earlier paint.
    """

    def __init__(self, grid: Grid, names: Sequence[str]) -> None:
        self.z, self.y, self.x = grid.coordinates()
        self.labels = torch.zeros(grid.shape, dtype=torch.int64)
        self._numbers = {name: number for number, name in enumerate(names, start=1)}

    def pose(self, vary: Variation, size: float) -> None:
        """Shift, turn, stretch and bend the anatomy, which is about `size` mm wide."""
        if not vary.amount:
            return
        centre = vary.shift(0.025 * size), vary.shift(0.025 * size)
        x, y = self.turned(centre, vary.shift(12))
        # Bodies shrink more than they grow, so that they stay in the field of view.
        shrink = vary.scale(1.07) * 1.06**vary.amount
        self.x, self.y = x * shrink * vary.scale(1.04), y * shrink * vary.scale(1.04)
        self.bend(vary.random, 0.008 * size * vary.amount, wavelength=0.7 * size)

    def bend(self, random: np.random.Generator, depth: float, wavelength: float) -> None:
        """Displace the anatomy by smooth random waves, about `depth` mm in all."""
        places = torch.stack([self.x, self.y, self.z], -1)
        waves = torch.from_numpy(random.normal(0, math.tau / wavelength / 3**0.5, (3, 8))).float()
        phases = torch.from_numpy(random.uniform(0, math.tau, 8)).float()
        heights = torch.from_numpy(random.normal(0, depth / 2, (8, 2))).float()
        across, down = ((places @ waves + phases).sin() @ heights).unbind(-1)
        self.x, self.y = self.x + across, self.y + down

    def turned(self, centre: Point, degrees: float) -> tuple[Tensor, Tensor]:
        """Return coordinates about `centre`, along axes turned clockwise as the image is shown."""
        x, y = self.x - centre[0], self.y - centre[1]
        if not degrees:
            return x, y
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        return cos * x + sin * y, cos * y - sin * x

    def ellipse(
        self,
        centre: Point,
        radii: Radii,
        degrees: float = 0,
        *,
        power: float = 2,
        height: float | None = None,
    ) -> Tensor:
        """Return the mask of an ellipse in every slice, or of an ellipsoid of half `height`.

        A `power` above 2 squares its corners.
        """
        x, y = self.turned(centre, degrees)
        level = (x / radii[0]).abs() ** power + (y / radii[1]).abs() ** power
        return level <= (1 if height is None else 1 - (self.z / height) ** 2)

    def dome(self, top: float, depth: float) -> Tensor:
        """Return a dome's width in each slice: nothing above `top`, and 1 at `depth` below it."""
        return ((top - self.z) / depth).clamp_min(1e-6).sqrt()

    def pair(self, centre: Point, radii: Radii, degrees: float = 0) -> Tensor:
        """Return an ellipse and its mirror image across the midline."""
        mirrored = self.ellipse((-centre[0], centre[1]), radii, -degrees)
        return self.ellipse(centre, radii, degrees) | mirrored

    def ball(self, centre: Point, radius: float) -> Tensor:
        """Return the mask of a sphere centred in the plane z = 0."""
        return self.ellipse(centre, (radius, radius), height=radius)

    def paint(self, name: str, mask: Tensor) -> None:
        """Give the voxels of `mask` to the named tissue."""
        self.labels = self.labels.masked_fill(mask, self._numbers[name])
