"""The head at the level of the basal ganglia, and the Hoffman phantom that copies it."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchrecon.errors import InputError, check_choice, check_count
from torchrecon.simulation.canvas import Canvas
from torchrecon.simulation.cortex import HALF_LENGTH, HALF_WIDTH, fold_distance, taper
from torchrecon.simulation.grid import Grid
from torchrecon.simulation.phantom import Phantom, Tissue
from torchrecon.simulation.variation import Variation

# (K1, k2, k3, k4, vB): round values of the size that each tracer shows, not one study's fits.
_KINETICS = {
    "fdg": {
        "grey matter": (0.10, 0.13, 0.062, 0.007, 0.05),
        "white matter": (0.05, 0.11, 0.035, 0.006, 0.025),
        "striatum": (0.11, 0.13, 0.075, 0.006, 0.045),
        "thalamus": (0.12, 0.16, 0.065, 0.007, 0.05),
        "scalp": (0.03, 0.20, 0.025, 0.005, 0.02),
        "lesion": (0.16, 0.17, 0.110, 0.003, 0.08),
    },
    "flt": {
        "grey matter": (0.020, 0.10, 0.015, 0.015, 0.05),
        "white matter": (0.010, 0.09, 0.012, 0.015, 0.025),
        "striatum": (0.020, 0.10, 0.015, 0.015, 0.045),
        "thalamus": (0.022, 0.10, 0.015, 0.015, 0.05),
        "scalp": (0.040, 0.15, 0.020, 0.012, 0.02),
        "lesion": (0.090, 0.12, 0.060, 0.012, 0.09),
    },
    "dtbz": {
        "grey matter": (0.36, 0.13, 0.02, 0.10, 0.05),
        "white matter": (0.14, 0.06, 0.01, 0.10, 0.025),
        "striatum": (0.42, 0.14, 0.28, 0.11, 0.045),
        "thalamus": (0.44, 0.14, 0.04, 0.10, 0.05),
        "scalp": (0.04, 0.08, 0.01, 0.05, 0.02),
        "lesion": (0.60, 0.25, 0.15, 0.05, 0.08),
    },
}
_BRAIN_TISSUES = "grey matter", "white matter", "striatum", "thalamus"
# Centre and radius in mm, and K1 over that of the tracer's typical lesion.
_LESIONS = ((-27, 40), 11, 1.0), ((25, -46), 7, 1.15), ((31, 33), 4, 1.3)
_HALF_HEIGHT = 75.0
_CORTEX, _SULCUS = 3.3, 0.55  # mm: the cortex's thickness, and half a sulcus's width


@dataclass(frozen=True, kw_only=True)
class Brain(Phantom):
    """A head with folded grey matter, white matter, deep nuclei, ventricles, scalp and lesions.

    Attributes:
        tracer: `fdg`, `flt` or `dtbz`: which two-tissue parameters the tissues have.
        lesions: How many, up to 3. In the reference subject they are 22, 14 and 8 mm wide.
    """

    tracer: str = "fdg"
    lesions: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("tracer", self.tracer, _KINETICS)
        if check_count("lesions", self.lesions, minimum=0) > len(_LESIONS):
            raise InputError(f"lesions must be {len(_LESIONS)} or fewer, not {self.lesions}.")

    def reference_tissues(self) -> tuple[Tissue, ...]:
        kinetics = _KINETICS[self.tracer]
        influx, *others = kinetics["lesion"]
        return (
            *(Tissue(name, kinetics[name]) for name in _BRAIN_TISSUES),
            Tissue("csf"),
            Tissue("scalp", kinetics["scalp"]),
            Tissue("skull", density=1.6),
            *(
                Tissue(f"lesion {number}", (gain * influx, *others))
                for number, (_, _, gain) in enumerate(_LESIONS[: self.lesions], start=1)
            ),
        )

    def labels(self, grid: Grid, time: float = 0.0) -> Tensor:
        canvas = Canvas(grid, list(self.regions))
        canvas.pose(self.vary("pose"), size=190)
        depth = _depth(canvas)
        canvas.paint("scalp", depth > -13)
        canvas.paint("skull", depth > -8)
        canvas.paint("csf", depth > -2)
        lesions = self._lesion_masks(canvas)
        _paint_brain(canvas, depth, self)
        for number, mask in enumerate(lesions, start=1):
            canvas.paint(f"lesion {number}", mask & (depth > 0))
        return canvas.labels

    def _lesion_masks(self, canvas: Canvas) -> list[Tensor]:
        """All lesions turn about the centre together, so that they do not cover each other."""
        vary = self.vary("lesions")
        turn, masks = vary.shift(math.pi), []
        for (x, y), radius, _ in _LESIONS[: self.lesions]:
            angle = math.atan2(y / HALF_LENGTH, x / HALF_WIDTH) + turn + vary.shift(0.2)
            reach = math.hypot(x / HALF_WIDTH, y / HALF_LENGTH) * vary.scale(1.22)
            centre = reach * HALF_WIDTH * math.cos(angle), reach * HALF_LENGTH * math.sin(angle)
            masks.append(canvas.ball(centre, radius * vary.scale(1.35)))
        return masks


@dataclass(frozen=True, kw_only=True)
class Hoffman(Phantom):
    """A brain cut out of a plastic cylinder, with grey and white matter at 4 to 1.

    Attributes:
        tracer: None for that steady filling, or a tracer of `Brain` to give it kinetics.
    """

    tracer: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tracer is not None:
            check_choice("tracer", self.tracer, _KINETICS)

    def reference_tissues(self) -> tuple[Tissue, ...]:
        steady = dict.fromkeys(_BRAIN_TISSUES, 40.0) | {"white matter": 10.0}
        filled = (
            Tissue(name, _KINETICS[self.tracer][name] if self.tracer else steady[name])
            for name in _BRAIN_TISSUES
        )
        return *filled, Tissue("csf"), Tissue("plastic", density=1.15)

    def labels(self, grid: Grid, time: float = 0.0) -> Tensor:
        canvas = Canvas(grid, list(self.regions))
        canvas.paint("plastic", canvas.ellipse((0, 0), (104, 104)))
        canvas.pose(self.vary("pose"), size=190)
        _paint_brain(canvas, _depth(canvas), self)
        return canvas.labels


def _depth(canvas: Canvas) -> Tensor:
    """Return about how far below the brain's surface each voxel lies, in mm."""
    x, y, z = canvas.x / taper(canvas.y.clamp(-150, 150)), canvas.y, canvas.z
    scaled = (x / HALF_WIDTH).abs() ** 2.2 + (y / HALF_LENGTH).abs() ** 2.2
    level = ((scaled + (z / _HALF_HEIGHT).abs() ** 2.2) ** (1 / 2.2)).clamp_min(1e-3)
    distance = (x**2 + y**2 + z**2).sqrt().clamp_min(1e-3 * HALF_WIDTH)
    return distance * (1 / level - 1)


def _paint_brain(canvas: Canvas, depth: Tensor, phantom: Phantom) -> None:
    vary = phantom.vary("brain")
    canvas.bend(vary.random, depth=0.7, wavelength=24)
    # Slices away from the centre are smaller copies, in which the deep structures fade out.
    shrink = (1 - (canvas.z / _HALF_HEIGHT).abs() ** 2.2).clamp_min(0.01) ** (1 / 2.2)
    canvas.x, canvas.y = canvas.x / shrink, canvas.y / shrink
    fold = fold_distance(canvas.x, canvas.y, vary.random)
    # A smooth minimum rounds the crown of each gyrus.
    below_pia = -1.2 * (-depth / 1.2).logaddexp(-(fold - _SULCUS * vary.scale(1.6)) / 1.2)
    canvas.paint("csf", depth > 0)
    canvas.paint("grey matter", below_pia > 0)
    canvas.paint("white matter", below_pia > _CORTEX * vary.scale(1.2))
    _paint_centre(canvas, vary)


def _paint_centre(canvas: Canvas, vary: Variation) -> None:
    """Paint the deep nuclei and the ventricles, each with its mirror image."""
    canvas.x = canvas.x.abs()
    size, wide = vary.scale(1.15), vary.scale(1.6)
    for name, centre, radii, tilt in (
        ("thalamus", (10.5, 11), (8.5 * size, 14 * size), -14),
        ("striatum", (26, -7), (5.5 * size, 17 * size), -12),
        ("csf", (7, -25), (4 * wide, 14), 27),
        ("csf", (19, 33), (3.8 * wide, 13), -28),
        ("csf", (0, 5), (1.5 * wide, 15), 0),
        ("striatum", (14, -20), (4.8 * size, 9 * size), 15),
    ):
        canvas.paint(name, canvas.ellipse(centre, radii, tilt, height=22))
