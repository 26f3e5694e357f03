"""The data of one scan."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar, cast

from torch import Tensor

from torchrecon.geometry import Motion, RingScanner, SinogramLayout
from torchrecon.kernels.modes import check_constant, varies
from torchrecon.operators.base import Projector
from torchrecon.operators.cache import Cache
from torchrecon.physics.coincidences.terms import Normalisation, Scatter
from torchrecon.physics.count_fit import CountFit
from torchrecon.physics.kinds import Scan, scan_of
from torchrecon.physics.kinds.base import still_assumed
from torchrecon.physics.kinds.binned import ViewScan
from torchrecon.physics.models.binned import EmissionModel
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.physics.parts.base import Data, Geometry
from torchrecon.physics.parts.corrections import Corrections
from torchrecon.physics.parts.timing import Timing

T = TypeVar("T")

# Any other field is a constant to autograd, and refuses a tensor that needs a gradient.
_DIFFERENTIABLE = {"counts", "factors", "background", "mu_map", "plasma", "blood", "truth"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study:
    """One scan: counts, geometry, corrections and timing, checked and frozen.

    The fields have the names of a scan file, and take tensors, arrays, lists or numbers. Lengths
    are in mm, times in s, angles in radians and attenuation in 1/mm. For PET,
    `mean counts = factors * frame_duration * A(image) + background`.

    Once built, every default is filled in and `notices` says what was assumed. Data and images
    share the device and floating dtype of `counts` (float32 for integers); geometry, times and
    blood stay on the CPU in float64. This class only hands the fields to the parts that check
    them: `geometry`, `data`, `timing` and `corrections`.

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
        slices: SPECT and 3D PET: the slices of the image; by default what the detector covers.
        view_start, view_duration: SPECT: one a view. Heads that acquire together share a start.
        blood_time, plasma, blood: Parent plasma and whole blood, in the image's unit.
        labels: A region map on the image grid, 0 outside.
        anatomy: An MRI or CT on the image grid, on any scale, for priors that follow its edges.
        truth: The true series, for metrics only. No solver reads it.
        units: The image's unit, such as `kBq/mL`.
        precorrected: The data are not counts. Their noise is then estimated, and `model` holds
            them in equivalent counts. Least-squares methods take negative values.
        system: A projector to use in place of the built-in one.
        notices: What was assumed, in sentences.
        half_life: The tracer's. With it the image is corrected for decay to time 0.
        patient_origin: Where the scanner's origin lies in the patient's frame: LPS, in mm.
        frame_of_reference: The DICOM UID of that frame.
        patient_position: How the patient lay, by DICOM's code such as `HFS`. Seen from the bed, x
            then runs right, y down and z out of the gantry. Three letters such as `RAS` say where
            other axes point. Without it they are LPS.
        energy_range, photopeak: SPECT: the window of the counts, and the photons' energy, in keV.
            The second is by default the middle of the first.
        hole_diameter, hole_length, intrinsic_resolution: SPECT: parallel holes in lead, and the
            crystal's FWHM at 140 keV. They stand in for `blur`.
        camera_sensitivity: SPECT: the counts a second that one head gets from 1 MBq in air, at the
            centre. With it the image is in Bq/mL.
        scatter_windows, scatter_ranges: SPECT: the counts of the window below the photopeak, and
            of the one above, as `(windows, views, rows, bins)`; their limits in keV.
        scatter_method: How `background` was estimated, where it is known to be scatter.
        corrected_for: The corrections that the counts, `factors` or `background` are known to hold,
            such as `decay, scatter`. That for decay refers to the start of the first frame.
        motion: PET: how the head moved. The image, `mu_map` and `labels` show it in one pose.

    Fully 3D PET has `events` in place of `counts`, or counts of the shape `(frames, [tof bins,]
    planes, views, bins)`. Times of flight are `t_first - t_second` in ps. Events stay on the CPU,
    and images take the device and dtype of `factors`, which is one number or one a frame.

    Attributes of 3D PET:
        events, event_time, event_tof: `(prompts, 2)` rows of `crystals`, and their times.
        delayed, delayed_time: The delayed coincidences, as events or as a sinogram.
        scanner, crystals: A `RingScanner` or its name; or the `(x, y, z)` of each crystal.
        layout, span: The order of a sinogram; or the span of a named scanner's own.
        fov_radius, max_ring_difference: Pairs beyond them are not recorded.
        tof_resolution, coincidence_window: A FWHM; the full width over which randoms spread.
        energy_range, energy_resolution: In keV; the FWHM as a share of 511 keV.
        image_offset: The `(x, y, z)` of the image's centre.
        efficiency, normalisation: One number a crystal; or the scanner's own file.
        crystal_area: In mm^2. With it the image is in Bq/mL.
        singles: `(frames, crystals)`: a pair's randoms are their product, in place of `delayed`.
        scatter: What `corrections.estimate_scatter` found.
    """

    counts: Tensor = None  # type: ignore[assignment]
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
    half_life: float | None = None
    patient_origin: Tensor | None = None
    frame_of_reference: str | None = None
    energy_range: tuple[float, float] | None = None
    photopeak: float | None = None
    hole_diameter: float | None = None
    hole_length: float | None = None
    intrinsic_resolution: float | None = None
    camera_sensitivity: float | None = None
    scatter_windows: Tensor | None = None
    scatter_ranges: Tensor | None = None
    scatter_method: str | None = None
    corrected_for: str | None = None
    events: Tensor | None = None
    event_time: Tensor | None = None
    event_tof: Tensor | None = None
    delayed: Tensor | None = None
    delayed_time: Tensor | None = None
    scanner: RingScanner | str | None = None
    crystals: Tensor | None = None
    layout: SinogramLayout | None = None
    span: int | None = None
    fov_radius: float | None = None
    max_ring_difference: int | None = None
    tof_resolution: float | None = None
    coincidence_window: float | None = None
    energy_resolution: float | None = None
    image_offset: tuple[float, float, float] | None = None
    efficiency: Tensor | None = None
    normalisation: Normalisation | None = None
    crystal_area: float | None = None
    singles: Tensor | None = None
    scatter: Scatter | None = None
    anatomy: Tensor | None = None
    patient_position: str | None = None
    motion: Motion | None = None
    _scan: Scan = field(init=False)
    _models: Cache = field(init=False, default_factory=Cache)

    def __post_init__(self) -> None:
        given = self.fields()
        for name in sorted(given.keys() - _DIFFERENTIABLE):
            check_constant(name, given[name])
        scan = scan_of(given)
        notices = tuple(dict.fromkeys([*self.notices, *scan.notices]))
        settled = {"modality": scan.geometry.modality, "notices": notices, "_scan": scan}
        for name, value in (scan.fields() | settled).items():
            object.__setattr__(self, name, value)

    def fields(self) -> dict[str, Any]:
        """Return every field by name, so that `Study(**study.fields())` is the same scan."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.init}

    def replace(self, **changes: Any) -> Study:
        """Return a checked copy with some fields changed. Its projector is shared if it can be."""
        notices = self._scan.lasting(changes.pop("notices", still_assumed(self.notices, changes)))
        study = replace(self, **self._scan.outdated_by(changes) | changes, notices=notices)
        if study._scan.has_tables_of(self._scan, changes.keys()):
            study._scan.tables = self._scan.tables
        return study

    def to(self, *arguments: Any, **options: Any) -> Study:
        """Return the study on another device or in another dtype; as `Tensor.to`."""
        return self.replace(**self.data.moved(*arguments, **options))

    @property
    def parts(self) -> Scan:
        """All the parts, as the kind of scan that they make up."""
        return self._scan

    @property
    def geometry(self) -> Geometry:
        """Where the scanner looks, and the grid of the image."""
        return self._scan.geometry

    @property
    def data(self) -> Data:
        """What the scanner measured."""
        return self._scan.data

    @property
    def timing(self) -> Timing:
        """The frames, and the decay in them."""
        return self._scan.timing

    @property
    def corrections(self) -> Corrections:
        """What stands between the activity and the counts."""
        return self._scan.corrections

    @property
    def applied(self) -> dict[str, str]:
        """For each correction, whether the model has it: `applied`, `not applied` or `unknown`.

        They are normalisation, attenuation, randoms (in PET), scatter, decay, dead time, resolution
        and calibration, and motion if the scan has any. One that may lie in `factors` or
        `background` is unknown.
        """
        return {name: status.value for name, status in self._scan.applied().items()}

    @property
    def grid_shape(self) -> tuple[int, ...]:
        """The shape of one frame of the image: `([slices,] rows, cols)`."""
        return self.geometry.grid_shape

    @property
    def voxel_size(self) -> tuple[float, ...]:
        """The spacing in mm along each axis of `grid_shape`."""
        return self.geometry.voxel_size

    @property
    def projector(self) -> Projector:
        """The geometric projector `A`. For SPECT it includes the attenuation."""
        return self._scan.projector

    @property
    def model(self) -> PoissonModel:
        """What a Poisson solver sees. For SPECT and still 2D sinograms it is an `EmissionModel`."""

        def build() -> PoissonModel:
            model = self._scan.model()
            model.anatomy, model.mu_map = self.anatomy, self.mu_map
            model.is_volume = self._scan.is_volume
            return model

        return self._kept("model", build)

    @property
    def binned_model(self) -> EmissionModel:
        """The model with a value for every bin, which least squares needs."""
        self._scan.refuse_motion("A model of all the bins")
        if isinstance(self._scan, ViewScan):
            return cast(EmissionModel, self.model)
        return self._kept("binned model", self._scan.binned_model)

    def count_fit(self, image: Tensor) -> CountFit:
        """Return the measured counts beside those that an image predicts."""
        return self._scan.count_fit(self.model, image)

    def _kept(self, name: str, build: Callable[[], T]) -> T:
        """Build something once, unless the data or their corrections need gradients."""
        given = (self.data.fields() | self.corrections.fields()).values()
        if varies(*given):
            return build()
        return self._models.get(name, build)

    def __repr__(self) -> str:
        return (
            f"Study({self.modality}, {self.data.describe()}, "
            f"image {self.grid_shape} at {self.pixel_size:g} mm)"
        )
