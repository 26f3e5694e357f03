"""An object made of random shapes with random kinetics. It resembles no anatomy."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample

from torchrecon.errors import check_positive
from torchrecon.kinetics import Frames
from torchrecon.simulation.grid import Grid
from torchrecon.simulation.phantom import Phantom, Tissue
from torchrecon.simulation.random.curves import random_curves
from torchrecon.simulation.random.shapes import Shapes, log_uniform

BODY, LESION = 1, 2
_OUTLINE, _LESIONS, _ORGANS, _PAINT, _MOTION = range(5)
_MOST_TISSUES = 48


@dataclass(frozen=True, kw_only=True)
class RandomPhantom(Phantom):
    """Blobs, mazes, shells, folded sheets, tubes and lesions in a rounded body, one per `subject`.

    Each has its own time course, and some have smooth shading or a fine grain. One subject in eight
    moves. The labels are 1 in the body and 2 in the lesions.

    Attributes:
        detail: The size in mm of the finest shapes, which is usually about that of a pixel.
        length: Along the axis, in mm, over which lesions and blobs are spread; 0 for one plane.
    """

    detail: float = 2.0
    length: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("detail", self.detail)
        check_positive("length", self.length, or_zero=True)

    def reference_tissues(self) -> tuple[Tissue, ...]:
        return Tissue("body", 1.0), Tissue("lesions", 1.0)

    def labels(self, grid: Grid, time: float = 0.0) -> Tensor:
        inside = self._outline(grid) > 0
        labels = BODY * inside
        for lesion in self._lesions(grid):
            labels[inside & (lesion > 0)] = LESION
        return labels

    def activity(self, grid: Grid, frames: Frames) -> tuple[Tensor, Tensor]:
        random = self._random(_PAINT)
        shapes, outline = Shapes(grid, random), self._outline(grid)
        # Most edges are as sharp as the grid can show, and some are hard or blurred.
        edge = grid.spacing[-1] * random.choice([0.2, 1, 1, 1, 1, 2.5])
        contrast, shading = random.uniform(0.3, 1.1), random.choice([0, 0, 0, 0.1, 0.2, 0.35])

        def filled(distance: Tensor) -> Tensor:
            return (0.5 + distance / edge).clamp(0, 1)

        levels = random.lognormal(0, contrast, _MOST_TISSUES)
        levels[1:] *= random.choice([0.03, 1, 4], _MOST_TISSUES - 1, p=[0.12, 0.83, 0.05])
        curves = random_curves(random, frames, _MOST_TISSUES)
        curves = curves.view(*curves.shape, *[1] * len(grid.shape))
        tissues = int(log_uniform(random, 3, _MOST_TISSUES))
        series = (levels[0] * curves[0]).expand(-1, *grid.shape).clone()
        density = torch.ones(grid.shape)
        for organ in self._organs(grid, outline):
            tissue, share = random.integers(tissues), filled(organ)
            uptake = levels[tissue] * curves[tissue]
            if shading and random.random() < 0.6:
                uptake = uptake * (shading * shapes.noise(self._size(random, 6, 1.5))).exp()
            series.lerp_(uptake, share)
            if random.random() < 0.15:
                density.lerp_(torch.tensor(random.uniform(0.25, 1.6)), share)
        if shading:
            series *= (shading / 2 * shapes.noise(self._size(random, 10, 2))).exp()
        if random.random() < 0.2:
            grain = shapes.noise(self.detail * log_uniform(random, 4, 14))
            series *= (log_uniform(random, 0.04, 0.35) * grain).exp()
        shares = (frames.duration / frames.duration.sum()).float()
        mean = torch.tensordot(shares, series, 1)
        for lesion in map(filled, self._lesions(grid)):
            around = float((mean * lesion).sum() / (lesion.sum() + 1e-9))
            ratio = log_uniform(random, 1.5, 6) if random.random() < 0.8 else random.uniform(0, 0.5)
            series.lerp_(ratio * around * curves[random.integers(_MOST_TISSUES)], lesion)
        body = filled(outline)
        return self._moved(series * body), density * body

    def _random(self, topic: int) -> np.random.Generator:
        return np.random.default_rng([self.subject, topic])

    def _size(self, random: np.random.Generator, details: float, widths: float) -> float:
        """Return a length between so many of the finest details and so many fields of view."""
        least = details * self.detail
        return log_uniform(random, least, max(widths * self.field_of_view, least))

    def _place(self, random: np.random.Generator) -> np.ndarray:
        reach = np.array([0.5 * self.length, *[0.3 * self.field_of_view] * 2])
        return reach * random.uniform(-1, 1, 3)

    def _outline(self, grid: Grid) -> Tensor:
        random, width = self._random(_OUTLINE), self.field_of_view
        shapes = Shapes(grid, random)
        radius = width * random.uniform(0.3, 0.45)
        height = (self.length or width) * random.choice([random.uniform(0.35, 0.8), 5])
        radii = np.array([height, radius, radius * random.uniform(0.65, 1)])
        outline = shapes.ellipsoid(0.1 * self._place(random), radii, random.uniform(2, 2.8), True)
        outline += width * random.uniform(0, 0.02) * shapes.noise(width * random.uniform(0.3, 1))
        _, y, x = grid.coordinates()
        return torch.minimum(outline, 0.49 * width - torch.hypot(x, y))

    def _lesions(self, grid: Grid) -> Iterator[Tensor]:
        random = self._random(_LESIONS)
        shapes = Shapes(grid, random)
        for _ in range(random.integers(12 if self.length else 7)):
            radii = self.detail * log_uniform(random, 0.8, 5) * random.lognormal(0, 0.12, 3)
            yield shapes.ellipsoid(self._place(random), radii)

    def _organs(self, grid: Grid, outline: Tensor) -> Iterator[Tensor]:
        """Yield the shapes in the order in which they are painted over each other."""
        random = self._random(_ORGANS)
        shapes = Shapes(grid, random)

        def thickness() -> float:
            return self.detail * log_uniform(random, 0.8, 4)

        def blob(least: float) -> Tensor:
            size = self._size(random, least, 0.3)
            radii = size * random.lognormal(0, 0.35, 3)
            if random.random() < 0.2:
                radii[0] *= 10
            body = shapes.ellipsoid(self._place(random), radii, 2.0, random.random() < 0.5)
            return body + size * random.uniform(0, 0.25) * shapes.noise(
                size * random.uniform(1.5, 4)
            )

        def folded(region: Tensor) -> Iterator[Tensor]:
            """A coat on a region, with furrows that it follows inwards."""
            wavelength = self.detail * log_uniform(random, 6, 24)
            depth = wavelength * random.uniform(0.3, 1.2) * (1 + 0.4 * shapes.noise(2 * wavelength))
            furrows = shapes.patches(wavelength, 0).abs() - self.detail * random.uniform(-0.4, 0.5)
            region = torch.minimum(region, torch.maximum(furrows, region - depth))
            yield region
            yield region - self.detail * log_uniform(random, 0.8, 3)

        inner = outline
        for _ in range(random.choice(4, p=[0.4, 0.25, 0.2, 0.15])):
            inner = (
                inner - thickness() + 0.4 * self.detail * shapes.noise(self._size(random, 12, 1))
            )
            yield inner
        if random.random() < 0.45:
            yield from folded(inner)
            inner = inner - self._size(random, 2, 0.15)
        for _ in range(int(log_uniform(random, 1, 30)) if random.random() < 0.95 else 0):
            kind, wavelength = random.random(), self._size(random, 6, 1)
            if kind < 0.5:
                parts = [blob(1.5)]
            elif kind < 0.62:
                parts = [wall := blob(4), wall - thickness()]
            elif kind < 0.67:
                parts = list(folded(blob(8)))
            elif kind < 0.82:
                parts = [shapes.patches(wavelength, random.uniform(0.3, 1.8))]
            elif kind < 0.89:
                parts = [torch.minimum(blob(6), shapes.patches(self._size(random, 4, 0.3), 0))]
            elif kind < 0.95:
                sheet = thickness() / 2 - shapes.patches(2 * wavelength, 0).abs()
                parts = [torch.minimum(blob(8), sheet)]
            else:
                fields = (shapes.patches(self._size(random, 20, 1.5), 0) for _ in range(2))
                parts = [thickness() / 1.5 - torch.hypot(*fields)]
            yield from (torch.minimum(part, inner) for part in parts)

    def _moved(self, series: Tensor) -> Tensor:
        """Return the frames shifted and squeezed in their planes: in a rhythm, or by one jerk."""
        random, count = self._random(_MOTION), len(series)
        if count == 1 or random.random() > 1 / 8:
            return series
        index = torch.arange(count)
        course = (math.tau * index / random.uniform(3, 12)).sin()
        course = (
            course if random.random() < 0.6 else (index >= int(random.integers(1, count))).float()
        )
        reach = self.detail / self.field_of_view * log_uniform(random, 0.7, 4)
        change = torch.tensor(random.normal(0, reach, (2, 3))).float()
        planes = series.view(count, -1, *series.shape[-2:])
        poses = torch.eye(2, 3) + course.view(-1, 1, 1) * change
        places = affine_grid(poses, list(planes.shape), align_corners=False)
        return grid_sample(planes, places, align_corners=False).view(series.shape)
