"""The corrections of a fully 3D scan. They stay factored: by crystal, by frame and by voxel."""

import math
from dataclasses import InitVar, dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.physics.coincidences.detectors import Detectors
from torchrecon.physics.coincidences.terms import Normalisation, Scatter
from torchrecon.physics.conversion import (
    as_number,
    as_tensor,
    as_vector,
    refuse_where,
)
from torchrecon.physics.parts.corrections import Corrections, Status
from torchrecon.physics.parts.events import Events
from torchrecon.physics.parts.ring_counts import RingCounts
from torchrecon.physics.parts.scanner import ScannerGeometry
from torchrecon.physics.parts.timing import Timing

_SAMPLED_EVENTS = 2**20


@dataclass(eq=False, repr=False, kw_only=True)
class PairCorrections(Corrections):
    """For events, `factors` is one number or one a frame, and there is no `background`."""

    in_tables: ClassVar[tuple[str, ...]] = ("mu_map", "efficiency", "normalisation", "crystal_area")

    efficiency: Tensor | None = None
    normalisation: Normalisation | None = None
    crystal_area: float | None = None
    singles: Tensor | None = None
    scatter: Scatter | None = None
    data: InitVar[Events | RingCounts]
    geometry: InitVar[ScannerGeometry]
    timing: InitVar[Timing]

    def __post_init__(
        self, data: Events | RingCounts, geometry: ScannerGeometry, timing: Timing
    ) -> None:
        frames = len(timing.frame_start)
        if isinstance(data, Events):
            self._check_frame_factors(data, frames)
        else:
            self._check_bins(data, tuple(data.counts.shape))
        sources = {"delayed": data.delayed, "singles": self.singles, "scatter": self.scatter}
        self._sources = [name for name, source in sources.items() if source is not None]
        if self._sources and self.background.any():
            self.findings.append(f"background takes the place of {' and '.join(self._sources)}.")
            self._sources = []
        self._check_mu_map(data, [geometry.grid_shape])
        self._check_area(math.prod(geometry.pitch))
        self._check_efficiencies(geometry.detectors)
        self._check_background(geometry.detectors, frames)
        if self.scatter is not None and self.scatter.summary and self._sources:
            self.findings.append(self.scatter.summary)
        if isinstance(data, Events):
            self._notice_unrecorded(data.events, geometry.detectors)

    @property
    def is_calibrated(self) -> bool:
        """Whether the model gives activity in Bq/mL."""
        replaced = self.normalisation is not None and self.normalisation.has_geometry
        return self.crystal_area is not None and not replaced

    def of_crystals(self, detectors: Detectors) -> Tensor:
        """Return each crystal's efficiency, by number."""
        if self.normalisation is not None:
            return self.normalisation.of_crystals(detectors).double() * detectors.live
        given = self.efficiency
        return (
            detectors.live if given is None else detectors.by_number(given) * detectors.live
        ).double()

    def applied(self) -> dict[str, Status]:
        file = self.normalisation
        sure = {
            "normalisation": self.efficiency is not None if file is None else file.has_efficiencies,
            "randoms": "delayed" in self._sources or "singles" in self._sources,
            "scatter": "scatter" in self._sources,
            "calibration": self.is_calibrated,
        }
        return super().applied() | {name: Status.APPLIED for name in sure if sure[name]}

    def scaled(self, share: float) -> dict[str, Any]:
        singles = None if self.singles is None else self.singles * share**0.5
        return super().scaled(share) | {"singles": singles, "scatter": self.scatter}

    def _check_frame_factors(self, data: Events, frames: int) -> None:
        if self.background is not None and as_tensor("background", self.background).any():
            raise InputError(
                "Events take no background. Give the delayed events for the randoms, and a mu_map "
                "for the scatter."
            )
        self.factors, self.background = data.like.squeeze(), None  # type: ignore[assignment]
        if self.factors.shape not in ((), (frames,)):
            raise InputError(
                f"For events, factors is one number or one for each of the {frames} frames, not "
                f"{tuple(self.factors.shape)}. Give each crystal's as efficiency."
            )
        self._check_bins(data, (frames,))

    def _check_area(self, room: float) -> None:
        if self.crystal_area is None:
            return
        self.crystal_area = as_number("crystal_area", self.crystal_area, "mm^2")
        if not 0.1 < self.crystal_area / room < 10:
            self.findings.append(
                f"crystal_area is {self.crystal_area:.3g}, but the crystals' spacing gives each "
                f"about {room:.3g} mm^2. Check its unit: the image scales with its square."
            )

    def _check_efficiencies(self, detectors: Detectors) -> None:
        if self.efficiency is not None:
            rows = len(detectors.number)
            given = as_tensor("efficiency", self.efficiency, torch.empty(0, dtype=torch.float64))
            by_ring = given.ndim == 2 and len(given) == int(detectors.ring.max()) + 1
            given = given.flatten() if by_ring else given
            self.efficiency = as_vector("efficiency", given, rows, "crystal of this scanner")
            refuse_where("efficiency", self.efficiency < 0, "negative", "0 marks a dead crystal.")
        if self.normalisation is not None:
            if not isinstance(self.normalisation, Normalisation):
                raise InputError(
                    "normalisation must be a scanner's normalisation file. Give one number for "
                    "each crystal as efficiency."
                )
            self.normalisation.check(detectors)
            if self.efficiency is not None:
                self.findings.append("The normalisation file takes the place of efficiency.")
        if not self.of_crystals(detectors).any():
            raise InputError("Every crystal has an efficiency of 0, which marks it as dead.")

    def _check_background(self, detectors: Detectors, frames: int) -> None:
        if self.singles is not None:
            singles = as_tensor("singles", self.singles, torch.empty(0, dtype=torch.float64))
            wanted = frames, len(detectors.number)
            if torch.atleast_2d(singles).shape != wanted:
                raise InputError(
                    f"singles must be (frames, crystals), {wanted}, not {tuple(singles.shape)}."
                )
            refuse_where("singles", singles < 0, "negative", "They must be zero or positive.")
            self.singles = singles.view(wanted)
        if self.scatter is not None and not isinstance(self.scatter, Scatter):
            raise InputError(
                "scatter must be an estimate from corrections.estimate_scatter. Give a sinogram "
                "of scattered counts as background."
            )
        if self.scatter is not None and self.scatter.frames != frames:
            raise InputError(
                f"The scatter was estimated for {self.scatter.frames} frames, not {frames}. "
                "Leave it out with study.scatter=none."
            )

    def _notice_unrecorded(self, events: Tensor, detectors: Detectors) -> None:
        pairs = detectors.numbered(events[:: 1 + len(events) // _SAMPLED_EVENTS])
        dead = (self.of_crystals(detectors)[pairs] == 0).any(1)
        causes = {
            "lie on a gap or a dead crystal": dead,
            "lie beyond fov_radius or max_ring_difference": ~dead & (detectors.views_of(pairs) < 0),
        }
        for cause, lost in causes.items():
            if lost.all():
                raise InputError(f"All events {cause}. Are these the crystals of this scan?")
            if lost.any():
                share = 100 * float(lost.float().mean())
                self.findings.append(f"{share:.2g}% of the events {cause}, and are left out.")
