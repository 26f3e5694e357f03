"""The chest in motion, with steady uptake."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.errors import check_positive
from torchrecon.kinetics import Frames
from torchrecon.physics.study import Study
from torchrecon.simulation.grid import Grid
from torchrecon.simulation.phantom import Phantom, Tissue
from torchrecon.simulation.thorax import chest

# kBq/mL, of the size that N-13 ammonia shows once the blood has cleared.
_TISSUES = (
    Tissue("soft tissue", 5.0),
    Tissue("lung", 3.0, density=0.3),
    Tissue("bone", 4.0, density=1.4),
    Tissue("liver", 40.0),
    Tissue("myocardium", 60.0),
    Tissue("left ventricle", 9.0),
    Tissue("blood", 9.0),
)
_SYSTOLE = 0.35  # of a beat
_PHASES = 60  # poses in a cycle


@dataclass(frozen=True, kw_only=True)
class Cardiac(Phantom):
    """A chest with a beating heart and a breathing liver.

    Attributes:
        heart_period, breath_period: In s. Time 0 is end-diastole and end-expiration.
    """

    field_of_view: float = 400.0
    heart_period: float = 1.0
    breath_period: float = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("heart_period", self.heart_period)
        check_positive("breath_period", self.breath_period)

    def reference_tissues(self) -> tuple[Tissue, ...]:
        return _TISSUES

    def phase(self, time: float) -> tuple[float, ...]:
        """Return how far the beat and the breath have come, each from 0 to 1."""
        periods = self.heart_period, self.breath_period
        return tuple(round(_PHASES * time / period) % _PHASES / _PHASES for period in periods)

    def labels(self, grid: Grid, time: float = 0.0) -> Tensor:
        beat, breath = self.phase(time)
        emptied = beat / _SYSTOLE if beat < _SYSTOLE else (1 - beat) / (1 - _SYSTOLE)
        contraction = math.sin(math.pi / 2 * emptied) ** 2
        return chest(self, grid, math.sin(math.pi * breath) ** 2, contraction).labels

    def left_ventricle(self, study: Study) -> Tensor:
        """Return the mask of the ventricle's cavity in the middle of each frame of a study."""
        grid, label = Grid.of(study), self.regions["left ventricle"]
        times = Frames(study.frame_start, study.frame_duration).middle.tolist()
        beats = {self.phase(time)[0]: time for time in times}
        masks = {beat: self.labels(grid, time) == label for beat, time in beats.items()}
        return torch.stack([masks[self.phase(time)[0]] for time in times])
