"""What the 2D and the 3D PET scanner share: the frames, the tracer and the counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrecon.errors import check_count, check_flag, check_positive, check_share
from torchrecon.kinetics import Frames
from torchrecon.simulation.grid import Grid
from torchrecon.simulation.phantom import Phantom
from torchrecon.simulation.scanner import Scanner, check_count_level
from torchrecon.simulation.schedule import parse_schedule

FLUORINE_18, CARBON_11, NITROGEN_13 = 6586.0, 1222.0, 598.0  # half-lives in s
WATER = 0.0096  # 1/mm at 511 keV


@dataclass(frozen=True, kw_only=True)
class PETProtocol(Scanner):
    """The options that every PET scanner has. `PETScanner` describes them."""

    size: int = 128
    slices: int | None = None
    schedule: str | Sequence[float] = "6x5 3x10 3x20 2x30 2x60 2x150 10x300"
    frames: int | None = None
    counts: float = 1e7
    randoms_fraction: float = 0.02
    resolution: float = 4.0
    half_life: float | None = FLUORINE_18
    attenuation: bool = True
    oversampling: int = 2

    def __post_init__(self) -> None:
        check_count("size", self.size, minimum=2)
        check_count("oversampling", self.oversampling)
        check_count_level(self.counts)
        check_positive("resolution", self.resolution, or_zero=True)
        if self.slices is not None:
            check_count("slices", self.slices)
        check_share("randoms_fraction", self.randoms_fraction, or_zero=True)
        if self.half_life is not None:
            check_positive("half_life", self.half_life)
        check_flag("attenuation", self.attenuation)
        self._frames()

    def _frames(self) -> Frames:
        return parse_schedule(self.schedule, self.frames)

    def _decay(self, frames: Frames) -> Tensor:
        """Return the mean over each frame of the share of nuclei that are left."""
        if self.half_life is None:
            return torch.ones_like(frames.start)
        rate = math.log(2) / self.half_life
        elapsed = rate * frames.duration
        return (-rate * frames.start).exp() * -(-elapsed).expm1() / elapsed

    def _randoms(self, others: Tensor) -> Tensor:
        """Return the randoms that go with so many trues and scattered counts."""
        return others * self.randoms_fraction / (1 - self.randoms_fraction)

    def _subject(self, phantom: Phantom, grid: Grid) -> dict[str, Any]:
        """Return the study's frames, regions and blood curves."""
        frames = self._frames()
        blood = phantom.blood(frames)
        return {
            "frame_start": frames.start,
            "frame_duration": frames.duration,
            "labels": phantom.labels(grid),
            "blood_time": blood and blood.time,
            "plasma": blood and blood.plasma,
            "blood": blood and blood.whole_blood,
        }
