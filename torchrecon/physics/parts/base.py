"""What the parts of a study have in common."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self

from torch import Tensor

from torchrecon.operators.base import Projector
from torchrecon.physics.conversion import as_length, as_sizes


@dataclass(eq=False, repr=False, kw_only=True)
class Part:
    """Some fields of a study, which `__post_init__` checks and brings to their final form.

    What a part must know of the rest of the scan it declares as an `InitVar`, named after that
    part or field. Checking a part's own fields again changes nothing.

    Attributes:
        notices: What was assumed, in sentences.
        findings: Notices that every check finds again, and that so end with their cause.
    """

    notices: list[str] = field(init=False, default_factory=list)
    findings: list[str] = field(init=False, default_factory=list)

    @classmethod
    def of(cls, known: Mapping[str, Any]) -> Self:
        """Return the part that takes its arguments from `known`, by name."""
        return cls(**{name: known[name] for name in inspect.signature(cls).parameters})

    def fields(self) -> dict[str, Any]:
        """Return the part's fields by name."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.init}


@dataclass(eq=False, repr=False, kw_only=True)
class Data(Part, ABC):
    """What the scanner measured."""

    @property
    @abstractmethod
    def like(self) -> Tensor:
        """A tensor with the device and dtype that images take."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of bins, or of events."""

    @property
    @abstractmethod
    def can_split(self) -> bool:
        """Whether the data are whole numbers of events, which splitting needs."""

    @abstractmethod
    def split(self, fraction: float, generator: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """Give each event to the first part with probability `fraction`; return both as fields."""

    @abstractmethod
    def moved(self, *arguments: Any, **options: Any) -> dict[str, Any]:
        """Return the fields to replace for another device or dtype; as `Tensor.to`."""

    @abstractmethod
    def describe(self) -> str:
        """Return the size of the data, in a few words."""


@dataclass(eq=False, repr=False, kw_only=True)
class Geometry(Part, ABC):
    """Where the scanner looks, and the grid of the image."""

    modality: ClassVar[str] = "pet"

    image_shape: tuple[int, int] = None  # type: ignore[assignment]
    pixel_size: float = None  # type: ignore[assignment]
    slice_thickness: float = None  # type: ignore[assignment]
    slices: int | None = None
    resolution: float = 0.0

    @abstractmethod
    def projector(self, mu_map: Tensor | None) -> Projector:
        """Return a new projector. It holds `mu_map` if that cannot be a factor on each bin."""

    @property
    def models_blur(self) -> bool:
        """Whether the projector models the scanner's resolution."""
        return self.resolution > 0

    @property
    def grid_shape(self) -> tuple[int, ...]:
        """The shape of one frame of the image: `([slices,] rows, cols)`."""
        return self.image_shape if self.slices is None else (self.slices, *self.image_shape)

    @property
    def voxel_size(self) -> tuple[float, ...]:
        """The spacing in mm along each axis of `grid_shape`."""
        return (self.slice_thickness, self.pixel_size, self.pixel_size)[-len(self.grid_shape) :]

    def _check_given_grid(self) -> None:
        for name in ("pixel_size", "slice_thickness"):
            if getattr(self, name) is not None:
                setattr(self, name, as_length(name, getattr(self, name)))
        if self.image_shape is not None:
            rows, cols = as_sizes("image_shape", self.image_shape, 2)
            self.image_shape = rows, cols
        if self.slices is not None:
            (self.slices,) = as_sizes("slices", self.slices, 1)
        self.resolution = as_length("resolution", self.resolution, or_zero=True)

    def _cover(self, width: float, spacing: float, covered: str) -> None:
        """Fill in what is missing of a plane that is `width` mm wide, in pixels of `spacing`."""
        if self.pixel_size is None:
            self.pixel_size = width / max(self.image_shape) if self.image_shape else spacing
            self.notices.append(f"No pixel_size was given: {self.pixel_size:.4g} mm.")
        if self.image_shape is None:
            side = math.ceil(width / self.pixel_size - 1e-6)
            self.image_shape = side, side
            self.notices.append(f"No image_shape was given: {side} x {side} covers {covered}.")
