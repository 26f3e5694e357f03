"""What list-mode scans and 3D sinograms share: the model of a pair of crystals."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchrecon.geometry.sinogram_layout import SinogramLayout
from torchrecon.kernels.devices import indices_on, moved_like
from torchrecon.kernels.modes import build_constant, check_constant
from torchrecon.operators.base import Projector
from torchrecon.physics.coincidences.background import Background
from torchrecon.physics.coincidences.image_grid import ImageGrid
from torchrecon.physics.coincidences.moved_response import Placings
from torchrecon.physics.coincidences.randoms import fit_singles
from torchrecon.physics.coincidences.response import Response
from torchrecon.physics.conversion import becquerels_per_ml
from torchrecon.physics.count_fit import CountFit
from torchrecon.physics.kinds.base import Scan
from torchrecon.physics.kinds.outdated import outdated_in_3d
from torchrecon.physics.models.binned import EmissionModel
from torchrecon.physics.parts.base import Part
from torchrecon.physics.parts.corrections import Status
from torchrecon.physics.parts.pair_corrections import PairCorrections
from torchrecon.physics.parts.scanner import ScannerGeometry
from torchrecon.physics.parts.subject import Subject

_USUAL_ENERGIES = {"energy_range": (430.0, 610.0), "energy_resolution": 0.12}
# In bytes: what expanding one chunk of bins or events takes.
WORKSPACE = 4e8
ModelOfViews = Callable[[Tensor], EmissionModel]


class ScannerScan(Scan):
    """Fully 3D PET. The image is in Bq/mL where the scan gives `crystal_area`."""

    models_motion = True
    geometry: ScannerGeometry
    corrections: PairCorrections

    def __init__(self, given: Mapping[str, Any]) -> None:
        for name in ("counts", "factors", "background", "mu_map"):
            check_constant(name, given[name])
        super().__init__(given)
        self._settle_units()
        if self.timing.half_life is None and not self.timing.came_corrected:
            self.timing.findings.append("No half_life was given: decay is not corrected.")

    def _checked(self, part: type[Part], known: Mapping[str, Any]) -> Part:
        """Only the blood gets gradients. The rest uses NumPy, which `torch.func` would break."""
        return part.of(known) if part is Subject else build_constant(lambda: part.of(known))

    @abstractmethod
    def _delayed_sums(self) -> Tensor | None:
        """Return each crystal's delayed events, `(frames, numbers)`, if the scan has any."""

    @abstractmethod
    def _count_fit(self, model: Any, image: Tensor) -> CountFit:
        """Return what `count_fit` knows of the counts themselves."""

    @abstractmethod
    def sinogram(self) -> tuple[SinogramLayout, ModelOfViews]:
        """Return a layout that the counts can be had in, and what gives the model of some views."""

    def outdated_by(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        return outdated_in_3d(self.fields(), changes)

    def count_fit(self, model: Any, image: Tensor) -> CountFit:
        emitted = torch.tensordot(self.exposure.to(image), image.detach(), 1).cpu()
        return replace(self._count_fit(model, image), cut_off=self.response.cut_off(emitted))

    def applied(self) -> dict[str, Status]:
        applied = super().applied()
        if self.subject.units and applied["calibration"] is Status.NOT_APPLIED:
            applied["calibration"] = Status.UNKNOWN
        return applied

    @property
    def response(self) -> Response:
        """What does not change with time. It keeps the sensitivity, which is slow to trace."""

        def build() -> Response:
            geometry, corrections = self.geometry, self.corrections
            crystals = corrections.of_crystals(geometry.detectors).to(self.data.like.dtype)
            return Response(
                geometry.detectors,
                geometry.grid,
                crystals,
                corrections.crystal_area or math.prod(geometry.pitch),
                corrections.normalisation,
                None if corrections.mu_map is None else corrections.mu_map.cpu(),
                geometry.resolution,
            )

        return self.tables.get(("response", self.data.like.dtype), build)

    @property
    def grid(self) -> ImageGrid:
        return self.geometry.grid

    @property
    def placings(self) -> Placings | None:
        """The `response` to the head in each of its poses; None if it did not move."""
        if (stays := self.stays) is None:
            return None
        key = repr([stays.poses.tolist(), stays.shares.tolist()]), self.data.like.dtype
        return self.tables.get(key, lambda: Placings(self.response, stays))

    @cached_property
    def exposure(self) -> Tensor:
        """Each frame's exposure, times the image's unit and any `factors` common to all bins."""
        factors = self.corrections.factors.cpu().double()
        in_bins = self._factors_of_bins is not None
        return self.timing.exposure * self._unit * (1.0 if in_bins else factors.flatten())

    @cached_property
    def background(self) -> Background:
        """The randoms and the scatter, unless the user's `background` takes their place."""
        response, given = self.response, self.corrections.singles
        if self.corrections.background.any():
            return Background(response, self.exposure)
        live = response.crystals > 0
        singles = None if given is None else response.detectors.by_number(given) * live
        if singles is None and (sums := self._delayed_sums()) is not None:
            singles = fit_singles(sums, self.geometry.recorded, response.crystals)
        window, scatter = self.geometry.coincidence_window, self.corrections.scatter
        return Background(response, self.exposure, singles, window, scatter)

    def energies(self) -> tuple[dict[str, Any], list[str]]:
        """Return `energy_range` and `energy_resolution`, and a notice of each that is assumed."""
        given = {name: getattr(self.geometry, name) for name in _USUAL_ENERGIES}
        usual = {name: value for name, value in _USUAL_ENERGIES.items() if given[name] is None}
        return given | usual, [f"No {name} was given: {value}." for name, value in usual.items()]

    @property
    def _factors_of_bins(self) -> Tensor | None:
        """`factors`, unless it is one number, or one for each frame."""
        return None

    def _binned(
        self, layout: SinogramLayout, counts_of: Callable[[Tensor], Tensor]
    ) -> ModelOfViews:
        """Return what gives the model of some views of a sinogram of this scan.

        If the head moved, its images are on the grid of the `placings`, as the scanner saw them.
        """
        geometry, placings, like = self.geometry, self.placings, self.data.like
        grid = geometry.grid if placings is None else placings.room
        surviving_of = self.response.surviving if placings is None else placings.attenuation()
        timing = geometry.tof_resolution if layout.tof_bins else None
        projector = grid.into_bins(layout, fwhm=geometry.resolution, tof_resolution=timing)
        plain = grid.into_bins(layout.replace(tof=False))
        exposure = moved_like(self.exposure, like).view(-1, *[1] * len(layout.shape))
        static: dict[tuple[int, ...], tuple[Tensor, Tensor, Projector]] = {}

        def model_of(views: Tensor) -> EmissionModel:
            key = tuple(views.tolist())
            if key not in static:
                static[key] = (
                    self._efficiency(layout, views).to(like.device),
                    surviving_of(plain.subset(views)).to(like.device),
                    projector.subset(views),
                )
            efficiency, surviving, of_these = static[key]
            if placings is not None and surviving.ndim:
                surviving = placings.stays.by_frame(surviving)
                surviving = surviving[:, None] if layout.tof_bins else surviving
            gain = exposure * efficiency
            if self._factors_of_bins is not None:
                gain = gain * self._of_views(self._factors_of_bins, views)
            background = self.background.at_bins(layout, views, gain).to(like)
            background = background + self._of_views(self.corrections.background, views)
            data = counts_of(views), (gain * surviving).to(like), background
            return EmissionModel(of_these, *data, geometry.voxel_size)

        return model_of

    def _of_views(self, values: Tensor, views: Tensor) -> Tensor:
        return of_views(values, views)

    def _efficiency(self, layout: SinogramLayout, views: Tensor) -> Tensor:
        return self.response.efficiency_of_bins(layout, views)

    def _settle_units(self) -> None:
        subject, self._unit = self.subject, 1.0
        if self.corrections.is_calibrated:
            subject.units = subject.units or "Bq/mL"
            self._unit = becquerels_per_ml(subject.units, "crystal_area")
            return
        if not (self.corrections.has_factors or self._is_precorrected):
            subject.units = None
        if not subject.units:
            cause = "The normalisation file has no calibration"
            if self.corrections.normalisation is None:
                cause = "No crystal_area was given"
            subject.findings.append(f"{cause}: the image is uncalibrated, and has no unit.")

    @property
    def _is_precorrected(self) -> bool:
        return False


def of_views(values: Tensor, views: Tensor) -> Tensor:
    """Return some views of what broadcasts to a sinogram."""
    if values.ndim < 2 or values.shape[-2] == 1:
        return values
    return values.index_select(-2, indices_on(values.device, views))
