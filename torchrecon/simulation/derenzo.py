"""The Derenzo resolution phantom."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from torchrecon.errors import InputError, check_positive
from torchrecon.geometry.grid import per_axis
from torchrecon.simulation.canvas import Canvas
from torchrecon.simulation.grid import Grid
from torchrecon.simulation.phantom import Phantom, Tissue

_RADIUS, _RIM = 105.0, 6.0
_SECTORS = 6


@dataclass(frozen=True, kw_only=True)
class Derenzo(Phantom):
    """Six sectors of rods, two diameters apart, in a cylinder 210 mm wide.

    Attributes:
        diameters: Of the rods in each sector, in mm.
        rods, background: The activity in the rods and around them, in kBq/mL.
    """

    diameters: Sequence[float] = (4.0, 6.0, 8.0, 10.0, 13.0, 16.0)
    rods: float = 40.0
    background: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "diameters", per_axis("diameters", self.diameters, _SECTORS))
        if not all(1 <= diameter <= 35 for diameter in self.diameters):
            raise InputError(f"diameters must be from 1 to 35 mm, not {self.diameters}.")
        check_positive("rods", self.rods, or_zero=True)
        check_positive("background", self.background, or_zero=True)

    def reference_tissues(self) -> tuple[Tissue, ...]:
        sectors = (Tissue(f"sector {index + 1}", self.rods) for index in range(_SECTORS))
        return *sectors, Tissue("background", self.background)

    def labels(self, grid: Grid, time: float = 0.0) -> Tensor:
        canvas = Canvas(grid, list(self.regions))
        canvas.paint("background", canvas.ellipse((0, 0), (_RADIUS, _RADIUS)))
        canvas.x, canvas.y = canvas.turned((0, 0), self.vary("pose").shift(180))
        for index, diameter in enumerate(self.diameters):
            for centre in _rod_centres(diameter):
                canvas.paint(f"sector {index + 1}", canvas.ellipse(centre, (diameter / 2,) * 2))
            canvas.x, canvas.y = canvas.turned((0, 0), 360 / _SECTORS)
        return canvas.labels


def _rod_centres(diameter: float) -> Iterator[tuple[float, float]]:
    """Yield a triangular lattice about the x axis, in as many whole rows as fit."""
    for row in range(math.ceil(_RADIUS / diameter)):
        x = 10 + diameter + row * diameter * 3**0.5
        if math.hypot(x, row * diameter) + diameter / 2 > _RADIUS - _RIM:
            return
        yield from ((x, (2 * place - row) * diameter) for place in range(row + 1))
