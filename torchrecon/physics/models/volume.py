"""What the models of events and of 3D sinograms share: their noise, and how full a subset is."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchrecon.kernels.lines import MM_PER_PS
from torchrecon.operators.projectors.lines import LineProjector
from torchrecon.operators.transforms.blur import FWHM_PER_SIGMA
from torchrecon.physics.coincidences.response import USUAL_SUBSETS, Response
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models import scales
from torchrecon.physics.models.poisson import PoissonModel

# A subset is full once its events cross each voxel this often.
_CROSSINGS = 3.0
# A line is interpolated between four voxels, and weighs as much as this many.
_VOXELS_ACROSS = 2.25
_PROBE_VOXELS, _PROBE_LINES = 15, 20_000


@dataclass(frozen=True, eq=False)
class Footprint:
    """How far one count spreads in the image.

    Attributes:
        tof_resolution: The FWHM in ps; None without time of flight.
        tof_bin_width: In ps; None where times are not binned.
    """

    response: Response
    tof_resolution: float | None = None
    tof_bin_width: float | None = None

    @property
    def counts_for_a_subset(self) -> float:
        """The fewest counts that leave hardly a voxel uncrossed."""
        support, pixel = self.response.support, self.response.grid.voxel_size[-1]
        length = min(math.sqrt(int(support.any(0).sum())), self._tof_length / pixel)
        return _CROSSINGS * int(support.sum()) / (_VOXELS_ACROSS * max(length, 1))

    @cached_property
    def typical_entry(self) -> float:
        """`sum A_ij^2 / sum A_ij` of a voxel, from lines in all directions about the axis."""
        size, shape = self.response.grid.voxel_size, (_PROBE_VOXELS,) * 3
        draws = torch.rand(_PROBE_LINES, 4, generator=torch.Generator().manual_seed(0)).double()
        middle = (draws[:, :3] - 0.5) * _PROBE_VOXELS * torch.tensor(size[::-1])
        turn = math.pi * draws[:, 3]
        reach = 2 * _PROBE_VOXELS * size[-1] * torch.stack([turn.cos(), turn.sin(), 0 * turn], 1)
        lines = middle - reach, middle + reach
        projector = LineProjector(shape, size, *lines, fwhm=self.response.resolution)
        entry = float(scales.typical_entry(projector, middle))
        if self.tof_resolution is None:
            return entry
        width = 1.0 if self.tof_bin_width is None else self.tof_bin_width * MM_PER_PS
        return entry * width / self._tof_length

    @property
    def _tof_length(self) -> float:
        """1 over the integral of the squared time-of-flight kernel, in mm."""
        if self.tof_resolution is None:
            return math.inf
        variance = (self.tof_resolution / FWHM_PER_SIGMA) ** 2 + (self.tof_bin_width or 0) ** 2 / 12
        return math.sqrt(4 * math.pi * variance) * MM_PER_PS


class VolumeModel(PoissonModel):
    """A model that never has all its bins at hand. It gives no gradient for its data."""

    def __init__(self, footprint: Footprint, like: Tensor) -> None:
        super().__init__(footprint.response.grid.voxel_size)
        self._footprint, self._like = footprint, like

    @abstractmethod
    def _shadowed_counts(self, shape: Tensor) -> Tensor:
        """Return `sum_i (A shape)_i counts_i` for each frame, as if it had one more count."""

    @property
    def requires_grad(self) -> bool:
        return False

    @property
    def _support(self) -> Tensor:
        return self.constant("support", lambda: self._footprint.response.support.to(self._like))

    def _first_subsets(self) -> tuple[PoissonModel, ...]:
        is_full = self.frame_trues.min() >= USUAL_SUBSETS * self._footprint.counts_for_a_subset
        return self.subsets(USUAL_SUBSETS if is_full else 1)

    def _by_frame(self, values: Tensor) -> Tensor:
        return values.to(self._like).view(-1, 1, 1, 1)

    def _noise_scale(self) -> Tensor:
        # As for binned counts, a typical bin stands for all that see the object: by the shadow
        # `s` of its shape, `sum s gain^2 / mean` is about `(sum s gain)^2 / sum s mean`.
        shape = self.composite_image().sum(0)
        shape = safe_ratio(shape, shape.sum())
        entry = self._footprint.typical_entry
        per_count = safe_ratio(entry, self._by_frame(self._shadowed_counts(shape)))
        return scales.frame_sum(self.sensitivity * shape) * per_count.sqrt()
