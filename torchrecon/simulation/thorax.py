"""The chest, about the level of the heart."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchrecon.simulation.canvas import Canvas
from torchrecon.simulation.grid import Grid
from torchrecon.simulation.phantom import BLOOD, Phantom, Tissue

# (K1, k2, k3, k4, vB): round values of the size that FDG shows.
_TISSUES = (
    Tissue("soft tissue", (0.03, 0.20, 0.020, 0.002, 0.03)),
    Tissue("lung", (0.015, 0.35, 0.010, 0.002, 0.12), density=0.3),
    Tissue("bone", (0.08, 0.35, 0.025, 0.004, 0.03), density=1.4),
    Tissue("liver", (0.80, 0.95, 0.005, 0.010, 0.08)),
    Tissue("myocardium", (0.55, 1.10, 0.090, 0.002, 0.15)),
    Tissue("left ventricle", BLOOD),
    Tissue("blood", BLOOD),
    Tissue("lesion", (0.20, 0.35, 0.090, 0.001, 0.06)),
)
_RIB_DEGREES = -62, -36, -10, 16, 42, 66
_LUNG_APEX, _RIB_PITCH = 150.0, 28.0  # mm above the heart, and from one rib to the next


@dataclass(frozen=True, kw_only=True)
class Thorax(Phantom):
    """A chest at rest with FDG kinetics: lungs, bones, liver, heart, aorta and a lung lesion."""

    field_of_view: float = 400.0

    def reference_tissues(self) -> tuple[Tissue, ...]:
        return _TISSUES

    def labels(self, grid: Grid, time: float = 0.0) -> Tensor:
        canvas = chest(self, grid, inspiration=0.5, contraction=0.3)
        vary = self.vary("lesion")
        centre = 88 + vary.shift(10), 42 + vary.shift(12)
        canvas.paint("lesion", canvas.ball(centre, 11 * vary.scale(1.5)))
        return canvas.labels


def chest(phantom: Phantom, grid: Grid, inspiration: float, contraction: float) -> Canvas:
    """Draw the chest; `inspiration` and the heart's `contraction` each run from 0 to 1."""
    canvas = Canvas(grid, list(phantom.regions))
    canvas.pose(phantom.vary("pose"), size=330)
    canvas.paint("soft tissue", canvas.ellipse((0, 0), (165, 115), power=2.5))
    canvas.bend(phantom.vary("outline").random, depth=1.2, wavelength=110)
    cage = canvas.ellipse((0, 0), (134, 88), power=2.4)
    middle = canvas.ellipse((0, 62), (27, 48)) | canvas.ellipse((4, -12), (27, 84))
    apex = (1 - (canvas.z.clamp_min(0) / _LUNG_APEX) ** 3).clamp_min(1e-6).sqrt()
    lungs = cage & canvas.pair((72, 4), (68 * apex, 96 * apex)) & ~middle
    left_base = canvas.dome(top=-30, depth=35)
    canvas.paint("lung", lungs & ~canvas.ellipse((70, 5), (60 * left_base, 75 * left_base)))
    _paint_bones(canvas)
    # The dome of the liver sinks out of the slice as the lungs fill.
    girth = phantom.vary("liver").scale(1.2) * (1 - 0.35 * inspiration)
    dome = girth * canvas.dome(top=15, depth=15).clamp_max(2.6)
    liver = canvas.ellipse((-80, 10 - 8 * inspiration), (42 * dome, 54 * dome), 12)
    canvas.paint("liver", liver & lungs)
    canvas.paint("soft tissue", canvas.ellipse((21, 38), (16, 16)))
    canvas.paint("blood", canvas.ellipse((21, 38), (12, 12)))
    body = canvas.x, canvas.y
    _paint_heart(canvas, phantom, contraction)
    canvas.x, canvas.y = body
    return canvas


def _paint_bones(canvas: Canvas) -> None:
    bones = canvas.ellipse((0, 58), (17, 15)) | canvas.ellipse((0, 94), (4, 12))
    bones |= canvas.pair((15, 83), (15, 4.5), 15) | canvas.ellipse((0, -96), (15, 5))
    at_rib = (math.tau * canvas.z / _RIB_PITCH).cos() > 0
    for angle in map(math.radians, _RIB_DEGREES):
        cos, sin = math.cos(angle), math.sin(angle)
        reach = (abs(cos) ** 2.4 + abs(sin) ** 2.4) ** (-1 / 2.4)
        tangent = math.degrees(math.atan2(94 * cos, -140 * sin))
        bones |= at_rib & canvas.pair((141 * reach * cos, 95 * reach * sin), (10, 4), tangent)
    canvas.paint("bone", bones)


def _paint_heart(canvas: Canvas, phantom: Phantom, contraction: float) -> None:
    """Paint four chambers in the heart's own axes: x to the apex, y to the lateral wall."""
    vary = phantom.vary("heart")
    x, y = canvas.turned((30 + vary.shift(6), -30 + vary.shift(4)), -42 + vary.shift(14))
    size = vary.scale(1.12)
    canvas.x, canvas.y = x / size, y / size
    squeeze = contraction * min(vary.scale(1.3), 1.3)
    # The base moves towards the apex, and the wall thickens as the cavity empties.
    length, width = 38 - 7 * squeeze, 23 - 8 * squeeze
    wall = (10 + 4 * squeeze) * vary.scale(1.2)
    centre, right = (8 + 4 * squeeze, 10), (36 - 6 * squeeze, 27 - 7 * squeeze)
    base = centre[0] - 0.75 * length
    canvas.paint("soft tissue", canvas.ellipse((-4, -3), (62, 51), height=50))
    ventricle = canvas.x > base
    right_wall = canvas.ellipse((6, -20), (right[0] + 3, right[1] + 3), 14, height=right[1] + 9)
    canvas.paint("myocardium", right_wall & ventricle)
    canvas.paint("blood", canvas.ellipse((6, -20), right, 14, height=right[1] + 6))
    atrium = 17 + 3 * squeeze
    canvas.paint("blood", canvas.ellipse((-38, -22), (atrium, atrium + 1), height=atrium + 4))
    canvas.paint(
        "blood", canvas.ellipse((base - atrium + 2, 14), (atrium, atrium + 1), height=atrium + 4)
    )
    outer = canvas.ellipse(centre, (length + 0.8 * wall, width + wall), height=width + wall)
    canvas.paint("myocardium", outer & ventricle)
    canvas.paint(
        "left ventricle", canvas.ellipse(centre, (length, width), height=width) & ventricle
    )
