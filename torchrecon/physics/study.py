"""The data of one scan."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from typing import Any

from torch import Tensor

from torchrecon.operators.base import Projector
from torchrecon.operators.cache import Cache
from torchrecon.physics.emission import EmissionModel
from torchrecon.physics.projectors import attenuation_factors, build_projector
from torchrecon.physics.scales import dispersion
from torchrecon.physics.validation import validated

# Changing only these leaves the projector as it is.
_DATA_FIELDS = frozenset(
    {"counts", "factors", "background", "frame_start", "frame_duration", "precorrected"}
    | {"blood_time", "plasma", "blood", "labels", "truth", "units", "notices"}
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study:
    """One scan: counts, geometry, corrections and timing, checked and frozen.

    The fields have the names of a scan file, and take tensors, arrays, lists or numbers. Lengths
    are in mm, times in s, angles in radians and attenuation in 1/mm. For PET,
    `mean counts = factors * frame_duration * A(image) + background`.

    Once built, every default is filled in and `notices` says what was assumed. Data and images
    share the device and floating dtype of `counts` (float32 for integers); geometry, times and
    blood stay on the CPU in float64.

    Attributes:
        counts: PET: `(frames, [slices,] views, bins)`. SPECT: `(1, views, rows, bins)`. The frame
            axis may be left out for one frame of one slice, and for SPECT.
        modality: `pet` or `spect`.
        angles: One a view.
        bin_size: The even spacing of the bins; or give `bin_positions`, each bin's `t`.
        image_shape: `(rows, cols)`; by default a grid that covers the bins.
        pixel_size: By default the bin spacing.
        slice_thickness: For SPECT by default the bin size, for PET the pixel size.
        frame_start, frame_duration: One a frame. In dynamic SPECT, one a distinct `view_start`.
        factors: Attenuation x normalisation x decay x calibration. 0 marks a dead bin.
        background: Expected randoms and scatter, in counts. Both broadcast to `counts`.
        mu_map: Attenuation on the image grid, applied on top of `factors`.
        resolution: PET: the FWHM of the scanner's blur, modelled by the projector.
        radius, blur: SPECT: axis to detector, one or one a view; `(slope, intercept)` of the
            Gaussian sigma against the distance from the detector.
        pinhole_distance, pinhole_diameter: SPECT: axis to pinhole, and its opening.
        row_size: SPECT: the spacing of detector rows; by default `bin_size`.
        slices: Pinhole SPECT: the slices of the image; by default one a detector row.
        view_start, view_duration: SPECT: one a view. Heads that acquire together share a start.
        blood_time, plasma, blood: Parent plasma and whole blood, in the image's unit.
        labels: A region map on the image grid, 0 outside.
        truth: The true series, for metrics only. No solver reads it.
        units: The image's unit, such as `kBq/mL`.
        precorrected: The data are not counts. Their noise is then estimated, and `model` holds
            them in equivalent counts. Least-squares methods take negative values.
        system: A projector to use in place of the built-in one.
        notices: What was assumed, in sentences.
    """

    counts: Tensor
    modality: str = "pet"
    angles: Tensor = None  # type: ignore[assignment]
    bin_size: float | None = None
    bin_positions: Tensor = None  # type: ignore[assignment]
    image_shape: tuple[int, int] = None  # type: ignore[assignment]
    pixel_size: float = None  # type: ignore[assignment]
    slice_thickness: float = None  # type: ignore[assignment]
    frame_start: Tensor = None  # type: ignore[assignment]
    frame_duration: Tensor = None  # type: ignore[assignment]
    factors: Tensor = None  # type: ignore[assignment]
    background: Tensor = None  # type: ignore[assignment]
    mu_map: Tensor | None = None
    resolution: float = 0.0
    radius: Tensor | None = None
    blur: tuple[float, float] | None = None
    pinhole_distance: Tensor | None = None
    pinhole_diameter: float | None = None
    row_size: float | None = None
    slices: int | None = None
    view_start: Tensor | None = None
    view_duration: Tensor | None = None
    blood_time: Tensor | None = None
    plasma: Tensor | None = None
    blood: Tensor | None = None
    labels: Tensor | None = None
    truth: Tensor | None = None
    units: str | None = None
    precorrected: bool = False
    system: Projector | None = None
    notices: tuple[str, ...] = ()
    _projectors: Cache = field(init=False, default_factory=Cache)
    _models: Cache = field(init=False, default_factory=Cache)

    def __post_init__(self) -> None:
        for name, value in validated(self.fields()).items():
            object.__setattr__(self, name, value)

    def fields(self) -> dict[str, Any]:
        """Return every field by name, so that `Study(**study.fields())` is the same scan."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.init}

    def replace(self, **changes: Any) -> Study:
        """Return a checked copy with some fields changed. Its projector is shared if it can be."""
        if changes.keys() & {"bin_size", "bin_positions"}:
            changes = {"bin_size": None, "bin_positions": None, **changes}
        if "counts" in changes and self.modality == "pet":
            changes = {"slices": None, **changes}
        study = replace(self, **changes)
        same_grid = study.grid_shape == self.grid_shape
        same_detector = study.counts.shape[-2:] == self.counts.shape[-2:]
        if changes.keys() - {"slices"} <= _DATA_FIELDS and same_grid and same_detector:
            object.__setattr__(study, "_projectors", self._projectors)
        return study

    def to(self, *arguments: Any, **options: Any) -> Study:
        """Return the study on another device or in another dtype; as `Tensor.to`."""
        return self.replace(counts=self.counts.to(*arguments, **options))

    @property
    def grid_shape(self) -> tuple[int, ...]:
        """The shape of one frame of the image: `([slices,] rows, cols)`."""
        return self.image_shape if self.slices is None else (self.slices, *self.image_shape)

    @property
    def voxel_size(self) -> tuple[float, ...]:
        """The spacing in mm along each axis of `grid_shape`."""
        return (self.slice_thickness, self.pixel_size, self.pixel_size)[-len(self.grid_shape) :]

    @property
    def projector(self) -> Projector:
        """The geometric projector `A`. For SPECT it includes the attenuation."""
        if self.system is not None:
            return self.system
        return self._projectors.get("projector", lambda: build_projector(self))

    @property
    def model(self) -> EmissionModel:
        """The emission model and its counts. It is built once, unless the data need gradients."""
        data = self.counts, self.factors, self.background, self.mu_map
        if any(tensor is not None and tensor.requires_grad for tensor in data):
            return self._build_model()
        return self._models.get("model", self._build_model)

    def _build_model(self) -> EmissionModel:
        if self.modality == "pet":
            seconds = self.frame_duration.view(-1, *[1] * (self.counts.ndim - 1))
        elif self.view_duration is not None:
            seconds = self.view_duration.view(-1, 1, 1)
        else:
            seconds = self.frame_duration
        gain = self.factors * seconds.to(self.counts)
        if self.modality == "pet" and self.mu_map is not None:
            gain = gain * attenuation_factors(self.projector, self.mu_map)
        data = self.counts, gain, self.background
        if self.precorrected:
            unit = dispersion(*data)
            data = self.counts / unit, gain / unit, self.background / unit
        return EmissionModel(self.projector, *data, self.voxel_size)

    def __repr__(self) -> str:
        return (
            f"Study({self.modality}, counts {tuple(self.counts.shape)}, "
            f"image {self.grid_shape} at {self.pixel_size:g} mm)"
        )
