"""A geometry that is given by the angle of each view and the position of each bin."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.geometry.grid import centred_positions
from torchrecon.operators.base import Projector
from torchrecon.physics.conversion import as_length, as_vector
from torchrecon.physics.parts import plausibility
from torchrecon.physics.parts.base import Geometry


@dataclass(eq=False, repr=False, kw_only=True)
class ViewGeometry(Geometry):
    """What 2D sinograms and gamma cameras share. `system` takes the built-in projector's place."""

    _AXES: ClassVar[str]
    _VIEW_AXIS: ClassVar[int]
    _DEGREES: ClassVar[int]

    angles: Tensor = None  # type: ignore[assignment]
    bin_size: float | None = None
    bin_positions: Tensor = None  # type: ignore[assignment]
    system: Projector | None = None

    def _check_angles(self, shape: tuple[int, ...]) -> None:
        views, degrees = shape[self._VIEW_AXIS], self._DEGREES
        if self.angles is None:
            self.angles = torch.arange(views, dtype=torch.float64) * math.radians(degrees) / views
            self.notices.append(f"No angles were given: {views} even views over {degrees} degrees.")
        self.angles = as_vector("angles", self.angles)
        if len(self.angles) != views:
            swapped = plausibility.swapped_hint(self._AXES) if len(self.angles) in shape else ""
            raise InputError(
                f"angles has {len(self.angles)} values, but counts of shape {shape} has "
                f"{views} views.{swapped}"
            )
        plausibility.refuse_degrees(self.angles, many_turns=degrees == 360)

    def _check_bins(self, bins: int) -> None:
        if self.bin_size is None and self.bin_positions is None:
            raise InputError(
                "The bin spacing is missing: give bin_size or bin_positions in mm, for example "
                "with the option study.bin_size=2.0."
            )
        if self.bin_positions is not None:
            self.bin_positions = as_vector("bin_positions", self.bin_positions, bins, "bin")
            steps = self.bin_positions.diff()
            if not ((steps > 0).all() or (steps < 0).all()):
                raise InputError("bin_positions must rise, or fall, from each bin to the next.")
        if self.bin_size is not None:
            self.bin_size = as_length("bin_size", self.bin_size)
            even = centred_positions(bins, self.bin_size)
            self.bin_positions = even if self.bin_positions is None else self.bin_positions
            if (self.bin_positions - even).abs().max() > 1e-3 * self.bin_size:
                raise InputError("bin_size and bin_positions disagree: give only one of them.")

    def _cover_bins(self) -> None:
        steps = self.bin_positions.diff().abs()
        spacing = self.bin_size or (float(steps.median()) if len(steps) else 1.0)
        self._cover(2 * float(self.bin_positions.abs().max()) + spacing, spacing, "the bins")
        self.slice_thickness = self.slice_thickness or self.pixel_size

    def _check_system(self, shape: tuple[int, ...]) -> None:
        wanted = self.grid_shape[self._VIEW_AXIS :], shape[self._VIEW_AXIS :]
        system = self.system
        if system is not None and (system.input_shape, system.output_shape) != wanted:
            raise InputError(
                f"The projector maps {system.input_shape} to {system.output_shape}, but the scan "
                f"needs {wanted[0]} to {wanted[1]}."
            )
