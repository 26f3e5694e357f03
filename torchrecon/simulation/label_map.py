"""A phantom from the user's own region map."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchrecon.errors import InputError, check_positive
from torchrecon.physics.conversion import as_labels, as_vector
from torchrecon.simulation.grid import Grid
from torchrecon.simulation.phantom import PARAMETERS, Phantom, Tissue
from torchrecon.simulation.variation import Variation

_MOST_REGIONS = 4096


@dataclass(frozen=True, kw_only=True, eq=False)
class LabelMap(Phantom):
    """The regions of a map, which keep their labels.

    Attributes:
        image: Whole numbers, `([slices,] rows, cols)`, with 0 for air. Its pixels are square,
            and its longer side spans `field_of_view`. Its slices are spread over the scanner's;
            a scan of one plane takes the middle one.
        uptake: By label, an activity in kBq/mL or `(K1, k2, k3, k4, vB)`. Labels that it leaves
            out are cold. Without it each region gets FDG-like kinetics of its own.
        density: By label, the attenuation over that of water; 1 where it is left out.
    """

    image: Any = field(default=None, repr=False)
    uptake: Mapping[Any, float | Sequence[float]] | None = None
    density: Mapping[Any, float] | None = None

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.image is None:
            raise InputError("The label_map phantom needs image: a map of regions, with 0 for air.")
        image = as_labels("image", self.image).cpu().squeeze()
        if image.ndim not in (2, 3):
            raise InputError(f"image must be ([slices,] rows, cols), not {tuple(image.shape)}.")
        object.__setattr__(self, "image", image)
        if not 0 < len(self._values) <= _MOST_REGIONS:
            raise InputError(
                f"image has {len(self._values)} regions; it needs from 1 to {_MOST_REGIONS}."
            )
        self.reference_tissues()

    @cached_property
    def _values(self) -> list[int]:
        return [value for value in self.image.unique().tolist() if value]

    def reference_tissues(self) -> tuple[Tissue, ...]:
        uptake, density = (self._by_label(name) for name in ("uptake", "density"))
        return tuple(
            Tissue(
                str(value),
                _own_kinetics(value) if self.uptake is None else _checked(uptake.get(value, 0.0)),
                check_positive("density", density.get(value, 1.0), or_zero=True),
            )
            for value in self._values
        )

    def labels(self, grid: Grid, time: float = 0.0) -> Tensor:
        volume = self.image.reshape(-1, *self.image.shape[-2:])
        depth, rows, cols = volume.shape
        pixel = self.field_of_view / max(rows, cols)
        height = grid.shape[0] * grid.spacing[0] if len(grid.shape) == 3 else 1.0
        z, y, x = grid.coordinates()
        places = (z / height + 0.5) * depth, y / pixel + rows / 2, x / pixel + cols / 2
        # One voxel of air all round takes whatever lies outside the map.
        index = tuple(
            place.floor().long().clamp(-1, size) + 1
            for place, size in zip(places, volume.shape, strict=True)
        )
        return torch.nn.functional.pad(volume, (1,) * 6)[index]

    @property
    def regions(self) -> dict[str, int]:
        return {str(value): value for value in self._values}

    def _tissue_index(self, grid: Grid, time: float = 0.0) -> Tensor:
        return torch.searchsorted(torch.tensor([0, *self._values]), self.labels(grid, time))

    def _by_label(self, name: str) -> dict[int, Any]:
        table = getattr(self, name)
        if table is None:
            return {}
        if not isinstance(table, Mapping):
            raise InputError(
                f"{name} must give a value for each label, such as {{1: 4.0, 2: 1.0}}."
            )
        known = self.regions
        for label in table:
            if str(label) not in known:
                raise InputError(
                    f"{name} names the label {label!r}, but the map's regions are "
                    f"{', '.join(list(known)[:20])}{', ...' if len(known) > 20 else ''}."
                )
        return {known[str(label)]: value for label, value in table.items()}


def _checked(uptake: Any) -> float | tuple[float, ...]:
    values = as_vector("uptake", uptake).tolist()
    if len(values) not in (1, len(PARAMETERS)) or min(values) < 0 or max(values[4:], default=0) > 1:
        raise InputError(
            f"Each uptake must be an activity or [{', '.join(PARAMETERS)}], none negative and vB "
            f"at most 1, not {uptake!r}."
        )
    return values[0] if len(values) == 1 else tuple(values)


def _own_kinetics(label: int) -> tuple[float, ...]:
    vary = Variation(label, 1.0, "kinetics")
    return tuple(value * vary.scale(2) for value in (0.08, 0.13, 0.05, 0.006, 0.04))
