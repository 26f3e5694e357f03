"""A torso in the first minutes after a bolus, for dynamic cardiac SPECT."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.kinetics import Frames, InputFunction
from torchrecon.simulation.canvas import Canvas
from torchrecon.simulation.grid import Grid
from torchrecon.simulation.phantom import BLOOD, UNITS, Phantom, Tissue

# (K1, k2, 0, 0, vB): one-tissue kinetics, round values of the size that perfusion tracers show.
_TISSUES = (
    Tissue("blood pool", BLOOD),
    Tissue("myocardium", (1.6, 0.35, 0.0, 0.0, 0.10)),
    Tissue("liver", (0.9, 0.08, 0.0, 0.0, 0.05)),
    Tissue("background", (0.10, 0.20, 0.0, 0.0, 0.02)),
)
_WIDTH = 282.88
_PEAK = 400.0


@dataclass(frozen=True, kw_only=True)
class Torso(Phantom):
    """The left ventricle's blood pool and wall, the liver below them, and the body around them.

    It is drawn in 3D, and scaled to `field_of_view`. Subjects differ in anatomy and kinetics, and
    in the arrival, width, second pass and tail of their input function.
    """

    field_of_view: float = _WIDTH

    def reference_tissues(self) -> tuple[Tissue, ...]:
        return _TISSUES

    def labels(self, grid: Grid, time: float = 0.0) -> Tensor:
        zoom = _WIDTH / self.field_of_view
        canvas = Canvas(Grid(grid.shape, tuple(zoom * s for s in grid.spacing)), list(self.regions))
        canvas.pose(self.vary("pose"), size=240)
        height = canvas.z
        body = canvas.ellipse((0, 0), (122, 92), power=2.3)
        canvas.paint("background", body)
        size = self.vary("liver").scale(1.1)
        canvas.z = height + 54
        liver = canvas.ellipse((-42, 4), (62 * size, 54 * size), -15, height=34 * size)
        canvas.paint("liver", liver & body)
        self._paint_ventricle(canvas, height)
        return canvas.labels

    def blood(self, frames: Frames) -> InputFunction:
        vary = self.vary("blood")
        time = torch.arange(0, float(frames.end[-1]) + 0.5, 0.25, dtype=torch.float64)
        since = (time - 3 * vary.scale(1.8)).clamp_min(0)
        rise = 9 * vary.scale(1.6)
        second = 0.15 * vary.scale(2.5) * _bolus(since - 2 * rise * vary.scale(1.3), 1.3 * rise)
        washout = (-since / (90 * vary.scale(2))).exp()
        tail = 0.2 * vary.scale(1.6) * (1 - (-since / rise).exp()) * washout
        return InputFunction(time, _PEAK * (_bolus(since, rise) + second + tail), units=UNITS)

    def _paint_ventricle(self, canvas: Canvas, height: Tensor) -> None:
        """Paint a cup that points to the left, to the front and a little down."""
        vary = self.vary("heart")
        x, y = canvas.turned((30 + vary.shift(5), -18 + vary.shift(4)), -40 + vary.shift(12))
        z, size = height - 34, vary.scale(1.08)
        canvas.x, canvas.y, canvas.z = (
            (0.94 * x - 0.34 * z) / size,
            y / size,
            (0.34 * x + 0.94 * z) / size,
        )
        outer, inside_base = 22 + 12 * vary.scale(1.15), canvas.x > -26
        wall = canvas.ellipse((0, 0), (outer + 14, outer), height=outer)
        canvas.paint("myocardium", wall & inside_base)
        canvas.paint("blood pool", canvas.ellipse((0, 0), (37, 22), height=22) & inside_base)


def _bolus(time: Tensor, rise: float) -> Tensor:
    """Return a gamma variate that starts at time 0 and peaks at 1 after `rise` seconds."""
    ratio = time.clamp_min(0) / rise
    return (ratio * (1 - ratio).exp()) ** 3
