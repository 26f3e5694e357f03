"""A 3D scanner together with its events or its sinograms."""

from dataclasses import InitVar, dataclass, replace
from typing import Any

from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.operators.base import Projector
from torchrecon.operators.transforms.blur import FWHM_PER_SIGMA
from torchrecon.physics.coincidences.detectors import Detectors, RingDetectors
from torchrecon.physics.coincidences.pairs import EVENTS_AT_ONCE
from torchrecon.physics.parts.events import Events
from torchrecon.physics.parts.ring_counts import RingCounts
from torchrecon.physics.parts.scanner import ScannerGeometry

# Fewer times of flight than this say too little about their spread.
_ENOUGH_EVENTS = 200
_NEEDS_RESOLUTION = (
    "Time of flight needs tof_resolution: the FWHM of a time difference in ps, as in "
    "study.tof_resolution=400."
)


@dataclass(eq=False, repr=False, kw_only=True)
class EventGeometry(ScannerGeometry):
    """Where the scan does not say which pairs are recorded, its events show it."""

    data: InitVar[Events]
    singles: InitVar[Any] = None

    def __post_init__(self, mu_map: Any, data: Events, singles: Any) -> None:
        self._data = data
        self._find_rings(None)
        self._check_numbers()
        detectors = self._detectors()
        lists = [each for each in (data.events, data.delayed) if each is not None]
        self._refuse_strangers(lists, len(detectors.number))
        if self.crystals is not None and None in (self.fov_radius, self.max_ring_difference):
            self._take_limits(lists, detectors)
            detectors = self._detectors()
        if data.event_tof is not None:
            has_randoms = data.delayed is not None or singles is not None
            self._check_tof(data.event_tof, has_randoms=has_randoms)
        self._fill_grid(detectors, mu_map)

    def projector(self, mu_map: Tensor | None) -> Projector:
        pairs, tof = self.detectors.numbered(self._data.events), self._data.event_tof
        timing = () if tof is None else (tof, self.tof_resolution)
        return self.grid.along_lines(self.detectors.positions, pairs, *timing, fwhm=self.resolution)

    def _refuse_strangers(self, lists: list[Tensor], rows: int) -> None:
        for name, pairs in zip(("events", "delayed"), lists, strict=False):
            if (highest := int(pairs.max())) >= rows:
                hint = " They are counted from 0, not from 1." if highest == rows else ""
                raise InputError(
                    f"{name} names crystal {highest}, outside the scanner, whose crystals are 0 "
                    f"to {rows - 1}.{hint}"
                )

    def _take_limits(self, lists: list[Tensor], detectors: Detectors) -> None:
        radius, rings = 0.0, 0
        for some in (chunk for pairs in lists for chunk in pairs.split(EVENTS_AT_ONCE)):
            distance, difference = detectors.reach_of(detectors.numbered(some))
            radius = max(radius, float(distance.nan_to_num(posinf=0).max()))
            rings = max(rings, int(difference.max()))
        if self.fov_radius is None:
            self.fov_radius = max(radius, 1.0)
            self.notices.append(f"No fov_radius was given: the events reach {radius:.4g} mm.")
        if self.max_ring_difference is None:
            self.max_ring_difference = rings
            self.notices.append(f"No max_ring_difference was given: the events reach {rings}.")

    def _check_tof(self, tof: Tensor, *, has_randoms: bool) -> None:
        if self.tof_resolution is None:
            raise InputError(f"{_NEEDS_RESOLUTION} Or leave it out with study.event_tof=none.")
        low, high = map(float, tof.aminmax())
        width = 2 * max(-low, high)
        if self.coincidence_window is None and has_randoms:
            self.coincidence_window = width
            self.notices.append(f"No coincidence_window was given: the events span {width:g} ps.")
        elif self.coincidence_window is not None and width > 1.5 * self.coincidence_window:
            self.findings.append(
                f"The events span {width:g} ps, more than the coincidence_window of "
                f"{self.coincidence_window:g} ps. It must be the full width, not half of it."
            )
        if len(tof) < _ENOUGH_EVENTS:
            return
        fwhm = FWHM_PER_SIGMA * float(tof[:: 1 + len(tof) // EVENTS_AT_ONCE].std())
        if fwhm < 0.7 * self.tof_resolution:
            self.findings.append(
                f"event_tof spreads by {fwhm:.3g}, less than the tof_resolution of "
                f"{self.tof_resolution:g} ps alone would give. Is it in mm or in bins, not in ps?"
            )


@dataclass(eq=False, repr=False, kw_only=True)
class RingGeometry(ScannerGeometry):
    """The sinogram's layout says which pairs are recorded."""

    data: InitVar[RingCounts]

    def __post_init__(self, mu_map: Any, data: RingCounts) -> None:
        self._layout = layout = data.layout
        # The sinogram's own width and ring differences bound the field.
        width = layout.scanner.detectors - 1 if layout.bin_size else layout.bins
        rings = replace(layout.scanner, bins=width, max_ring_difference=layout.max_ring_difference)
        self._find_rings(rings)
        if self._rings is None or self._rings.live.shape != rings.live.shape:
            raise InputError("crystals are not those of the sinogram's scanner: remove them.")
        self._rings = rings
        self._check_numbers()
        if self.max_ring_difference is not None:
            if self.max_ring_difference < layout.max_ring_difference:
                self.notices.append(
                    f"max_ring_difference={self.max_ring_difference} is ignored: the sinogram "
                    f"holds ring differences up to {layout.max_ring_difference}, and all are used."
                )
            self.max_ring_difference = layout.max_ring_difference
        if layout.bin_size and self.fov_radius is None:
            self.fov_radius = float(layout.bin_positions.abs().max())
        if layout.tof_bins and self.tof_resolution is None:
            raise InputError(_NEEDS_RESOLUTION)
        self._fill_grid(self._detectors(), mu_map)

    @property
    def recorded(self) -> Detectors:
        assert self._rings is not None
        whole = RingDetectors(self._rings, self._number)
        return self.detectors if self.detectors.fov_radius < whole.fov_radius else whole

    def projector(self, mu_map: Tensor | None) -> Projector:
        resolution = self.tof_resolution if self._layout.tof_bins else None
        return self.grid.into_bins(self._layout, fwhm=self.resolution, tof_resolution=resolution)
