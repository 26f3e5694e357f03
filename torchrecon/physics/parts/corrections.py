"""What stands between the activity and the counts, apart from the geometry."""

from dataclasses import InitVar, dataclass
from enum import StrEnum
from typing import ClassVar

import torch
from torch import Tensor

from torchrecon.errors import InputError, check_choice
from torchrecon.physics.conversion import as_tensor, on_grid, refuse_where
from torchrecon.physics.parts import plausibility
from torchrecon.physics.parts.base import Data, Geometry, Part
from torchrecon.physics.parts.counts import Counts
from torchrecon.physics.parts.timing import Timing

NAMES = (
    *("normalisation", "attenuation", "randoms", "scatter"),
    *("decay", "dead time", "resolution", "calibration"),
)


class Status(StrEnum):
    """Whether a correction was made. It is unknown if it may lie in `factors` or `background`."""

    APPLIED = "applied"
    NOT_APPLIED = "not applied"
    UNKNOWN = "unknown"

    @classmethod
    def of(cls, surely: object, *, perhaps: object = False) -> "Status":
        """Return the status of a correction that was surely, perhaps or not made."""
        return cls.APPLIED if surely else cls.UNKNOWN if perhaps else cls.NOT_APPLIED


@dataclass(eq=False, repr=False, kw_only=True)
class Corrections(Part):
    """Factors on the true counts, counts that are added to them, and the attenuation map."""

    in_tables: ClassVar[tuple[str, ...]] = ("mu_map",)
    """The fields on which a scan's `tables` depend."""

    factors: Tensor = None  # type: ignore[assignment]
    background: Tensor = None  # type: ignore[assignment]
    mu_map: Tensor | None = None
    corrected_for: str | None = None

    @property
    def done_before(self) -> dict[str, Status]:
        """The corrections that `corrected_for` names, as applied."""
        if not isinstance(self.corrected_for, str | None):
            raise InputError("corrected_for must be one text, such as 'attenuation, decay'.")
        names = (name.strip("[] ").lower() for name in (self.corrected_for or "").split(","))
        return {
            check_choice(
                "correction in corrected_for", name.replace("_", " "), NAMES
            ): Status.APPLIED
            for name in filter(None, names)
        }

    @property
    def has_factors(self) -> bool:
        """Whether `factors` does more than mark the dead bins."""
        return bool(((self.factors != 1) & (self.factors != 0)).any())

    def applied(self) -> dict[str, Status]:
        """Return the status of the corrections that these fields can hold."""
        given = self.has_factors
        by_frame = self.factors.reshape(len(self.factors) if self._has_frames else 1, -1)
        by_bin = bool(((by_frame > 0) & (by_frame != by_frame.amax(1, keepdim=True))).any())
        in_time = given and (self._frames == 1 or bool((by_frame != by_frame[0]).any()))
        added = Status.of(False, perhaps=self.background.any())
        return {
            "normalisation": Status.of(False, perhaps=by_bin),
            "attenuation": Status.of(self.mu_map is not None, perhaps=by_bin),
            "randoms": added,
            "scatter": added,
            "decay": Status.of(False, perhaps=in_time),
            "dead time": Status.of(False, perhaps=given),
            "resolution": Status.NOT_APPLIED,
            "calibration": Status.of(False, perhaps=given),
        }

    def scaled(self, share: float) -> dict[str, Tensor]:
        """Return the fields that change when only this share of the counts is kept."""
        return {"factors": self.factors * share, "background": self.background * share}

    def _check_bins(self, data: Data, shape: tuple[int, ...]) -> None:
        """Check `factors` and `background`, which must broadcast to `shape`."""
        for name, default in (("factors", 1.0), ("background", 0.0)):
            given = getattr(self, name)
            value = as_tensor(name, default if given is None else given, data.like)
            sizes = zip(reversed(value.shape), reversed(shape), strict=False)
            if value.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
                raise InputError(
                    f"{name} has shape {tuple(value.shape)}, which does not broadcast to the "
                    f"shape of counts, {shape}."
                )
            refuse_where(name, value < 0, "negative", "It must be zero or positive.")
            setattr(self, name, value)
        self._frames, self._has_frames = shape[0], self.factors.ndim == len(shape)
        if not self.factors.any():
            raise InputError("factors is 0 everywhere, which marks every bin as dead.")
        largest = float(self.factors.detach().max())
        if data.like.dtype == torch.float32 and not 1e-15 < largest < 1e15:
            raise InputError(
                f"factors reach {largest:.1e}, too far from 1 for float32. Change the unit."
            )

    def _check_mu_map(self, data: Data, shapes: list[tuple[int, ...]]) -> None:
        if self.mu_map is not None:
            self.mu_map = on_grid("mu_map", as_tensor("mu_map", self.mu_map, data.like), shapes)
            plausibility.refuse_attenuation_unit(self.mu_map)


@dataclass(eq=False, repr=False, kw_only=True)
class SinogramCorrections(Corrections):
    """Those of 2D PET. Each frame may have an attenuation map of its own."""

    data: InitVar[Counts]
    geometry: InitVar[Geometry]
    timing: InitVar[Timing]

    def __post_init__(self, data: Counts, geometry: Geometry, timing: Timing) -> None:
        self._check_bins(data, tuple(data.counts.shape))
        plausibility.refuse_swapped_sinogram(data.counts, self.factors, self.background)
        grid = geometry.grid_shape
        self._check_mu_map(data, [grid, geometry.image_shape, (len(timing.frame_start), *grid)])
