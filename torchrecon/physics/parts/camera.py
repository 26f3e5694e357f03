"""The geometry of a gamma camera."""

import math
from dataclasses import InitVar, dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.geometry.grid import centred_positions
from torchrecon.operators.base import Projector
from torchrecon.operators.projectors.camera import check_blur
from torchrecon.operators.projectors.parallel_hole import ParallelHole
from torchrecon.operators.projectors.pinhole import Pinhole
from torchrecon.physics.collimator import detector_blur, hole_blur
from torchrecon.physics.conversion import as_length, as_number, as_positive_vector, as_vector
from torchrecon.physics.parts.counts import Counts
from torchrecon.physics.parts.views import ViewGeometry

# The sigma of a high-energy collimator grows by about 0.03 mm a mm.
_STEEPEST_BLUR = 0.3
# The FWHM in mm of a usual NaI crystal, at 140 keV.
_USUAL_INTRINSIC_RESOLUTION = 3.8


@dataclass(eq=False, repr=False, kw_only=True)
class CameraGeometry(ViewGeometry):
    """A camera with parallel holes or one pinhole, on a circular or contoured orbit."""

    modality = "spect"
    _AXES, _VIEW_AXIS, _DEGREES = "(views, rows, bins)", -3, 360

    radius: Tensor | None = None
    blur: tuple[float, float] | None = None
    hole_diameter: float | None = None
    hole_length: float | None = None
    intrinsic_resolution: float | None = None
    photopeak: float | None = None
    energy_range: tuple[float, float] | None = None
    pinhole_distance: Tensor | None = None
    pinhole_diameter: float | None = None
    row_size: float = None  # type: ignore[assignment]
    bin_size: float = None  # type: ignore[assignment]
    data: InitVar[Counts]
    mu_map: InitVar[Any] = None
    labels: InitVar[Any] = None

    def __post_init__(self, data: Counts, mu_map: Any, labels: Any) -> None:
        views, rows, bins = shape = tuple(data.counts.shape[1:])
        self._detector_shape = rows, bins
        self._check_angles(shape)
        self._check_bins(bins)
        self._check_given_grid()
        for name in ("row_size", "pinhole_diameter", "hole_diameter", "hole_length"):
            if getattr(self, name) is not None:
                setattr(self, name, as_length(name, getattr(self, name)))
        for name in ("radius", "pinhole_distance"):
            if getattr(self, name) is not None:
                setattr(self, name, as_positive_vector(name, getattr(self, name), views, "view"))
        self._check_detector()
        self._check_energy()
        self._check_blur()
        self._blur, self._intrinsic_blur = self._blur_of_holes() or (self.blur, 0.0)
        if self.pinhole_distance is None and self.pinhole_diameter is None:
            self._fill_parallel_grid()
        else:
            image = labels if mu_map is None else mu_map
            self._fill_pinhole_grid(tuple(getattr(image, "shape", None) or np.shape(image)))
        self._cover_bins()
        self._check_system(shape)

    def projector(self, mu_map: Tensor | None) -> Projector:
        if self.system is not None:
            return self.system
        detector = self.row_size, self.bin_size
        where: Any = self.grid_shape, self.angles, self._detector_shape, self.voxel_size, detector
        physics: dict[str, Any] = {"radius": self.radius, "blur": self._blur, "mu_map": mu_map}
        if self.pinhole_distance is None or self.pinhole_diameter is None:
            return ParallelHole(*where, intrinsic_blur=self._intrinsic_blur, **physics)
        return Pinhole(
            *where, distance=self.pinhole_distance, diameter=self.pinhole_diameter, **physics
        )

    @property
    def models_blur(self) -> bool:
        return any(self._blur or ()) or self.pinhole_diameter is not None

    @property
    def point_response(self) -> float:
        """The sum of a view in air, for 1 mm^3 of unit activity at the centre."""
        if self.pinhole_distance is None or self.pinhole_diameter is None:
            return 1 / (self.bin_size * self.row_size)
        return float((self.pinhole_diameter / (4 * self.pinhole_distance)).square().mean())

    def _check_energy(self) -> None:
        if self.energy_range is not None:
            low, high = as_vector("energy_range", self.energy_range, 2, "limit in keV").tolist()
            if not 0 < low < high:
                raise InputError(f"energy_range must rise, as [126,154], not [{low:g},{high:g}].")
            self.energy_range = low, high
            self.photopeak = (low + high) / 2 if self.photopeak is None else self.photopeak
        if self.photopeak is not None:
            self.photopeak = as_number("photopeak", self.photopeak, "keV")

    def _blur_of_holes(self) -> tuple[tuple[float, float], float] | None:
        if self.hole_diameter is self.hole_length is self.intrinsic_resolution is None:
            return None
        if self.blur is not None or self.pinhole_diameter is not None:
            raise InputError(
                "hole_diameter, hole_length and intrinsic_resolution give the blur of parallel "
                "holes. Remove them, or else blur and the pinhole."
            )
        needed = {
            "hole_diameter": "in mm",
            "hole_length": "in mm",
            "photopeak": "the photons' energy in keV",
            "radius": "axis to the collimator's face, in mm",
        }
        diameter, length, energy, _ = self._required("The collimator's blur", needed)
        if self.intrinsic_resolution is None:
            self.intrinsic_resolution = _USUAL_INTRINSIC_RESOLUTION
            self.notices.append(
                f"No intrinsic_resolution was given: {self.intrinsic_resolution} mm at 140 keV."
            )
        crystal = as_length("intrinsic_resolution", self.intrinsic_resolution, or_zero=True)
        self.intrinsic_resolution = crystal
        if length < 10:
            self.notices.append(f"hole_length is only {length:g} mm. Check that it is not in cm.")
        return hole_blur(diameter, length, energy), detector_blur(crystal, energy, self.bin_size)

    def _required(self, subject: str, meanings: dict[str, str]) -> list[Any]:
        for name, meaning in meanings.items():
            if getattr(self, name) is None:
                raise InputError(f"{subject} needs {name} too: {meaning}.")
        return [getattr(self, name) for name in meanings]

    def _check_detector(self) -> None:
        positions = self.bin_positions
        if self.bin_size is None:
            size = float(positions[-1] - positions[0]) / max(len(positions) - 1, 1)
            error = (positions - centred_positions(len(positions), size)).abs().max()
            if size <= 0 or error > 1e-3 * size:
                raise InputError(
                    "A SPECT camera needs even, rising bins that are centred on the axis: give "
                    "bin_size in place of bin_positions."
                )
            self.bin_size = size
        self.row_size = self.row_size or self.bin_size

    def _check_blur(self) -> None:
        if self.resolution:
            raise InputError(
                "resolution is the blur of a PET scanner. For SPECT give blur instead."
            )
        if self.blur is None:
            return
        slope, _ = self.blur = check_blur(as_vector("blur", self.blur).tolist())
        if slope > _STEEPEST_BLUR:
            raise InputError(
                f"blur has a slope of {slope:g} mm a mm, which no collimator has. Its order is "
                "(slope, intercept), such as [0.0163,1.466]."
            )
        if slope and self.radius is None:
            raise InputError(
                "blur grows with the distance from the detector, so it needs radius: axis to "
                "detector in mm, for example with the option study.radius=250."
            )

    def _fill_parallel_grid(self) -> None:
        """Give each detector row its slice, unless the user asks for other slices."""
        self.slice_thickness = self.slice_thickness or self.row_size
        length = self._detector_shape[0] * self.row_size
        self.slices = self.slices or max(round(length / self.slice_thickness), 1)

    def _pinhole(self) -> tuple[float, float, float]:
        """Return the pinhole's least distance from the axis, its focal length and its opening."""
        meanings = {
            "pinhole_distance": "axis to pinhole, in mm",
            "pinhole_diameter": "its opening, in mm",
            "radius": "axis to detector, in mm",
        }
        distance, diameter, radius = self._required("A pinhole camera", meanings)
        if (radius <= distance).any():
            raise InputError(
                "radius must exceed pinhole_distance: both are measured from the axis in mm, the "
                "first to the detector and the second to the pinhole."
            )
        return float(distance.min()), float((radius - distance).max()), diameter

    def _fill_pinhole_grid(self, given: tuple[int, ...]) -> None:
        """Cover what every view sees, or take the shape of an image that came with the scan."""
        (rows, bins), (distance, focal, diameter) = self._detector_shape, self._pinhole()
        field = 2 * distance * math.sin(math.atan(bins * self.bin_size / 2 / focal))
        if self.pixel_size is None:
            if self.image_shape is None:
                # A bin as seen from the axis, or down to half of that if the aperture resolves it.
                seen = self.bin_size * distance / focal
                self.pixel_size = min(max(diameter / 2, seen / 2), seen)
            else:
                self.pixel_size = field / max(self.image_shape)
            self.notices.append(f"No pixel_size was given: {self.pixel_size:.4g} mm.")
        elif self.image_shape is None and len(given) >= 2:
            self.image_shape = given[-2], given[-1]
        if self.image_shape is None:
            side = math.ceil(field / self.pixel_size)
            self.image_shape = side, side
            self.notices.append(f"No image_shape was given: every view sees {side} x {side}.")
        if self.slices is None and len(given) >= 3:
            self.slices = given[-3]
        if self.slice_thickness is None:
            row = self.row_size * distance / focal
            self.slice_thickness = row if self.slices is None else self.pixel_size
            self.notices.append(f"No slice_thickness was given: {self.slice_thickness:.4g} mm.")
        if self.slices is None:
            length = rows * self.row_size * distance / focal
            self.slices = max(round(length / self.slice_thickness), 1)
