"""2D PET sinograms and SPECT projections."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, cast

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.operators.base import Projector
from torchrecon.operators.projectors.camera import Camera
from torchrecon.operators.projectors.matrix import MatrixProjector
from torchrecon.operators.projectors.parallel_beam import ParallelBeam
from torchrecon.operators.projectors.pinhole import Pinhole
from torchrecon.physics.count_fit import (
    CountFit,
    as_sinogram,
    some_bins,
    sum_of_bins,
    total_deviance,
)
from torchrecon.physics.kinds.base import COPIES_OF_BINS, Scan
from torchrecon.physics.models.binned import EmissionModel
from torchrecon.physics.models.moved import WarpedModel
from torchrecon.physics.models.scales import dispersion
from torchrecon.physics.parts.base import Part
from torchrecon.physics.parts.camera import CameraGeometry
from torchrecon.physics.parts.camera_corrections import CameraCorrections
from torchrecon.physics.parts.corrections import SinogramCorrections, Status
from torchrecon.physics.parts.counts import CameraCounts, Counts, SliceCounts
from torchrecon.physics.parts.sinogram import SinogramGeometry, attenuation_factors
from torchrecon.physics.parts.subject import Subject
from torchrecon.physics.parts.timing import FrameTiming, ViewTiming
from torchrecon.physics.parts.views import ViewGeometry

_MOST_MATRIX_BYTES = 3e9


class ViewScan(Scan):
    """Counts in bins, all of which are at hand."""

    data: Counts
    geometry: ViewGeometry

    def __init__(self, given: Mapping[str, Any]) -> None:
        super().__init__(given)
        if (system := self.geometry.system) is not None:
            wanted = self._in_projector()
            held = _held_by(system, wanted)
            if lost := [name for name in held if wanted[name] and held[name] is not Status.APPLIED]:
                self.geometry.findings.append(
                    f"system replaces the whole projector, so the scan's {' and '.join(lost)} will "
                    "be modelled only if the system holds that itself."
                )

    def _in_projector(self) -> dict[str, bool]:
        """Return the corrections that only a projector makes, and whether the scan has each."""
        wanted = {"resolution": self.geometry.models_blur}
        if self.geometry.modality == "spect":
            wanted["attenuation"] = self.corrections.mu_map is not None
        return wanted

    def outdated_by(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        spacings = "bin_size", "bin_positions"
        return dict.fromkeys(spacings if changes.keys() & spacings else ())

    def has_tables_of(self, other: Scan, changed: Iterable[str]) -> bool:
        same_detector = self.data.like.shape[-2:] == other.data.like.shape[-2:]
        return same_detector and super().has_tables_of(other, changed)

    def applied(self) -> dict[str, Status]:
        applied = super().applied()
        if self.geometry.system is not None:
            held = _held_by(self.geometry.system, self._in_projector())
            applied |= {name: held[name] for name in held.keys() - self.corrections.done_before}
        hidden = {"calibration"} if self.subject.units else set()
        if isinstance(self.geometry.system, MatrixProjector):
            hidden |= {"normalisation", "attenuation", "resolution", "calibration"}
        if self.data.precorrected:
            hidden |= applied.keys() - {"resolution"}
        missing = (name for name in hidden if applied[name] is Status.NOT_APPLIED)
        return applied | dict.fromkeys(missing, Status.UNKNOWN)

    def binned_model(self) -> EmissionModel:
        return cast(EmissionModel, self.model())

    def expected_counts(self, model: EmissionModel, image: Tensor) -> Tensor:
        """Return the mean counts of an image."""
        return model.mean(image)

    def count_fit(self, model: Any, image: Tensor) -> CountFit:
        if isinstance(model, WarpedModel):
            model, image = model.scanner, model.moved(image)
        data = model.counts, self.expected_counts(model, image)
        live = int((model.gain > 0).sum())
        return CountFit(
            frames=torch.stack([self._frame_totals(each.detach().cpu()) for each in data]),
            sinogram=sum_of_bins(*data, view_axis=model.projector.view_axis),
            background_sinograms=self._background_sinograms(model),
            positions=self.geometry.bin_positions,
            bins=some_bins(*data),
            deviance_per_bin=None if self.data.precorrected else total_deviance(*data) / live,
        )

    def memory(self, *, binned: bool = False) -> float:
        geometry = self.geometry
        rays = len(geometry.angles) * len(geometry.bin_positions)
        matrix = min(16.0 * rays * max(geometry.image_shape), _MOST_MATRIX_BYTES)
        return COPIES_OF_BINS * self.data.size * self.data.like.element_size() + matrix

    def kept_subsets(self, count: int) -> int:
        return min(count, len(self.geometry.angles))

    def _background_sinograms(self, model: EmissionModel) -> dict[str, Tensor]:
        if not model.background.any():
            return {}
        name = "scatter" if self.geometry.modality == "spect" else "background"
        return {
            name: as_sinogram(model.background.expand_as(model.counts), model.projector.view_axis)
        }

    def _frame_totals(self, counts: Tensor) -> Tensor:
        return counts.flatten(1).sum(1, dtype=torch.float64)

    def _model(self, gain: Tensor) -> EmissionModel:
        data = self.data.counts, gain, self.corrections.background
        if self.data.precorrected:
            unit = dispersion(*data)
            data = data[0] / unit, data[1] / unit, data[2] / unit
        return EmissionModel(self.projector, *data, self.geometry.voxel_size, self.geometry.angles)


def _held_by(system: Projector, names: Iterable[str]) -> dict[str, Status]:
    """Return whether a projector makes these corrections. Only our own classes can tell."""
    known = {}
    if isinstance(system, ParallelBeam):
        known = {"resolution": Status.of(system.fwhm)}
    elif isinstance(system, Camera):
        known = {
            "resolution": Status.of(any(system.blur) or isinstance(system, Pinhole)),
            "attenuation": Status.of(system.mu_map is not None),
        }
    return {name: known.get(name, Status.UNKNOWN) for name in names}


class SinogramScan(ViewScan):
    """2D PET: `mean = factors * exposure * exp(-A mu) * A(image) + background`."""

    name, cure = "2D PET sinograms", "give those as counts"
    is_volume, models_motion = False, True
    parts: ClassVar[Mapping[str, type[Part]]] = {
        "data": SliceCounts,
        "geometry": SinogramGeometry,
        "timing": FrameTiming,
        "corrections": SinogramCorrections,
        "subject": Subject,
    }

    def __init__(self, given: Mapping[str, Any]) -> None:
        super().__init__(given)
        mu_map = self.corrections.mu_map
        if self.subject.motion is None:
            return
        if mu_map is not None and mu_map.ndim > len(self.geometry.grid_shape):
            raise InputError("With motion, give one mu_map for all frames: it moves with the head.")
        if mu_map is None and self.applied()["attenuation"] is not Status.NOT_APPLIED:
            self.corrections.findings.append(
                "Attenuation that lies in factors or in the counts does not move with the head. "
                "Give it as mu_map."
            )

    @staticmethod
    def claims(given: Mapping[str, Any]) -> bool:
        return given["modality"] == "pet"

    def outdated_by(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        return super().outdated_by(changes) | ({"slices": None} if "counts" in changes else {})

    def model(self) -> EmissionModel | WarpedModel:
        stays, mu_map, shape = self.stays, self.corrections.mu_map, self.geometry.grid_shape
        if stays is None:
            return self._attenuated(mu_map)
        warps = [(run, stays.warp(stays.shares[run.start], shape, shape)) for run in stays.runs]
        if mu_map is not None:
            whole = mu_map.expand(len(stays.shares), *shape)
            mu_map = torch.cat([warp(whole[run]) for run, warp in warps])
        return WarpedModel(self._attenuated(mu_map), warps)

    def _attenuated(self, mu_map: Tensor | None) -> EmissionModel:
        counts = self.data.counts
        seconds = self.timing.exposure.view(-1, *[1] * (counts.ndim - 1))
        gain = self.corrections.factors * seconds.to(counts)
        if mu_map is not None:
            gain = gain * attenuation_factors(self.projector, mu_map)
        return self._model(gain)


class CameraScan(ViewScan):
    """SPECT: `mean = factors * calibration * exposure * A(image) + background`; `A` attenuates."""

    name, cure = "a SPECT camera", "set modality=spect"
    parts: ClassVar[Mapping[str, type[Part]]] = {
        "data": CameraCounts,
        "geometry": CameraGeometry,
        "timing": ViewTiming,
        "corrections": CameraCorrections,
        "subject": Subject,
    }

    timing: ViewTiming
    corrections: CameraCorrections

    def __init__(self, given: Mapping[str, Any]) -> None:
        is_calibrated = given["camera_sensitivity"] is not None and not given["units"]
        super().__init__({**given, "units": "Bq/mL"} if is_calibrated else given)

    @staticmethod
    def claims(given: Mapping[str, Any]) -> bool:
        return given["modality"] == "spect"

    def outdated_by(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        outdated = ["scatter_method"] if "background" in changes else []
        if "blur" in changes:
            outdated += ["hole_diameter", "hole_length", "intrinsic_resolution"]
        window, peak = map(self.geometry.fields().get, ("energy_range", "photopeak"))
        if changes.get("energy_range") is not None and window is not None:
            # Only a photopeak that was taken from the window moves with it.
            outdated += ["photopeak"] * (peak == sum(window) / 2)
        return super().outdated_by(changes) | dict.fromkeys(outdated)

    def model(self) -> EmissionModel:
        seconds = self.corrections.calibration * self.timing.view_exposure.view(-1, 1, 1)
        return self._model(self.corrections.factors * seconds.to(self.data.counts))

    def expected_counts(self, model: EmissionModel, image: Tensor) -> Tensor:
        """Each view of a series sees its own frame alone."""
        if len(image) == 1:
            return model.mean(image)
        mean = torch.empty_like(model.counts)
        for frame, views in enumerate(self.timing.views_of_frames()):
            mean[:, views] = model.subset(views).mean(image[frame, None])
        return mean

    def _frame_totals(self, counts: Tensor) -> Tensor:
        frames = self.timing.views_of_frames()
        return torch.stack([counts[:, views].sum(dtype=torch.float64) for views in frames])
