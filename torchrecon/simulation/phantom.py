"""What every phantom is: tissues, where they lie, and how their activity changes."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchrecon.errors import InputError, check_count, check_positive
from torchrecon.kinetics import Frames, InputFunction, two_tissue
from torchrecon.simulation.grid import Grid
from torchrecon.simulation.variation import Variation

UNITS = "kBq/mL"
PARAMETERS = "K1", "k2", "k3", "k4", "vB"
BLOOD = 0.0, 0.0, 0.0, 0.0, 1.0

_MOST_VARIATION = 2.0
# Moving anatomy is sampled this often in s, but no more than so many times a frame.
_MOTION_STEP, _MOTION_SAMPLES = 0.1, 32
_GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Tissue:
    """One region of a phantom.

    Attributes:
        name: What it is.
        uptake: A steady activity in kBq/mL, or the two-tissue parameters `(K1, k2, k3, k4, vB)`.
        density: Its attenuation over that of water.
    """

    name: str
    uptake: float | tuple[float, ...] = 0.0
    density: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Phantom(ABC):
    """An object to scan, on any grid. A subclass writes `reference_tissues` and `labels`.

    Attributes:
        field_of_view: The width in mm of the image that holds it.
        subject: The seed of anatomy and kinetics. 0 is the reference subject.
        variation: How far other subjects are from the reference, from 0 to 2.
    """

    field_of_view: float = 256.0
    subject: int = 0
    variation: float = 1.0

    def __post_init__(self) -> None:
        check_positive("field_of_view", self.field_of_view)
        check_count("subject", self.subject, minimum=0)
        if check_positive("variation", self.variation, or_zero=True) > _MOST_VARIATION:
            raise InputError(f"variation must be {_MOST_VARIATION:g} or less: {self.variation!r}.")

    @abstractmethod
    def reference_tissues(self) -> tuple[Tissue, ...]:
        """Return the reference subject's tissues, in the order of their labels from 1."""

    @abstractmethod
    def labels(self, grid: Grid, time: float = 0.0) -> Tensor:
        """Return the tissue at each voxel's centre at `time` in s; 0 is air."""

    def phase(self, time: float) -> Hashable:
        """Return a key that is equal at times of equal anatomy; None if nothing moves."""
        return None

    def vary(self, topic: str) -> Variation:
        """Return this subject's random changes on one topic, the same at each call."""
        return Variation(self.subject, self.variation, topic)

    @cached_property
    def tissues(self) -> tuple[Tissue, ...]:
        """This subject's tissues, in the order of their labels."""
        # Drawn by value, so that tissues with the same uptake, such as blood pools, keep it.
        return tuple(
            _varied(each, self.vary(str(each.uptake))) for each in self.reference_tissues()
        )

    @property
    def regions(self) -> dict[str, int]:
        """The label of each tissue, by name."""
        return {tissue.name: label for label, tissue in enumerate(self.tissues, start=1)}

    def blood(self, frames: Frames) -> InputFunction | None:
        """Return the input function over these frames, or None if every tissue is steady."""
        if not any(isinstance(tissue.uptake, tuple) for tissue in self.tissues):
            return None
        vary = self.vary("blood")
        slowness = vary.scale(1.5)
        feng = InputFunction.feng(until=float(frames.end[-1]) / slowness)
        time = feng.time * slowness
        early_share = vary.scale(1.4) ** (-time / 120).exp()
        return InputFunction(time, feng.plasma * early_share * vary.scale(1.3), units=UNITS)

    def curves(self, frames: Frames) -> Tensor:
        """Return each tissue's mean activity, `(frames, tissues)`, corrected for decay."""
        steady = [0.0 if isinstance(each.uptake, tuple) else each.uptake for each in self.tissues]
        curves = torch.tensor(steady, dtype=torch.float32).expand(len(frames), -1)
        blood = self.blood(frames)
        if blood is None:
            return curves
        return curves + two_tissue(blood, frames, *self._parameters().T).clamp_min(0)

    def activity(self, grid: Grid, frames: Frames) -> tuple[Tensor, Tensor]:
        """Return the series `(frames, *grid.shape)` in kBq/mL, and the scan's mean density."""
        densities = torch.tensor([[tissue.density for tissue in self.tissues]]).float()
        curves = self.curves(frames)
        if self.phase(0.0) is None:
            still = self._tissue_index(grid)
            return _fill(curves, still), _fill(densities, still)[0]
        poses: dict[Hashable, Tensor] = {}
        series, density = torch.zeros(len(frames), *grid.shape), torch.zeros(grid.shape)
        for index, curve in enumerate(curves):
            times = _sample_times(float(frames.start[index]), float(frames.duration[index]))
            for time in times:
                if (phase := self.phase(time)) not in poses:
                    poses[phase] = self._tissue_index(grid, time).short()
                both = _fill(torch.stack([curve, densities[0]]), poses[phase].long()) / len(times)
                series[index] += both[0]
                density += both[1] * frames.duration[index] / frames.duration.sum()
        return series, density

    def parameter_maps(self, grid: Grid) -> dict[str, Tensor]:
        """Return the true images of `K1 k2 k3 k4 vB Ki`; 0 in air and in steady tissues."""
        table = self._parameters().T
        influx, efflux, binding = table[:3]
        net_influx = (influx * binding / (efflux + binding)).nan_to_num(0)
        maps = _fill(torch.cat([table, net_influx[None]]), self._tissue_index(grid))
        return dict(zip((*PARAMETERS, "Ki"), maps, strict=True))

    def _parameters(self) -> Tensor:
        none = (0.0,) * len(PARAMETERS)
        rows = [each.uptake if isinstance(each.uptake, tuple) else none for each in self.tissues]
        return torch.tensor(rows, dtype=torch.float32)

    def _tissue_index(self, grid: Grid, time: float = 0.0) -> Tensor:
        """Return `labels` as places in `tissues`, counted from 1."""
        return self.labels(grid, time)


def _fill(values: Tensor, index: Tensor) -> Tensor:
    """Return the images `(n, *index.shape)` of values `(n, tissues)`, with 0 in air."""
    table = torch.nn.functional.pad(values, (1, 0))
    return table.index_select(1, index.flatten()).view(-1, *index.shape)


def _sample_times(start: float, duration: float) -> list[float]:
    """Return times across a frame: even in a short one, out of step with any rhythm in a long."""
    count = min(math.ceil(0.999 * duration / _MOTION_STEP), _MOTION_SAMPLES)
    if count < _MOTION_SAMPLES:
        return [start + duration * (index + 0.5) / count for index in range(count)]
    return [start + duration * ((0.5 + index * _GOLDEN_RATIO) % 1) for index in range(count)]


def _varied(tissue: Tissue, vary: Variation) -> Tissue:
    uptake = tissue.uptake
    if not isinstance(uptake, tuple):
        uptake = uptake * vary.scale(1.4)
    elif uptake != BLOOD:
        *rates, volume = (value * vary.scale(1.4) for value in uptake)
        uptake = (*rates, min(volume, 1.0))
    return Tissue(tissue.name, uptake, tissue.density)
