"""A fully 3D PET scanner that acquires events."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError, check_count, check_flag, check_positive
from torchrecon.geometry import RingScanner, SinogramLayout, named_scanner
from torchrecon.physics.coincidences.detectors import RingDetectors
from torchrecon.physics.coincidences.randoms import total_randoms
from torchrecon.physics.rebinning import bin_events
from torchrecon.physics.study import Study
from torchrecon.progress import tracked
from torchrecon.simulation.coincidences import Recorder
from torchrecon.simulation.grid import Grid
from torchrecon.simulation.phantom import UNITS, Phantom
from torchrecon.simulation.photons import Cylinder, Transport
from torchrecon.simulation.protocol import WATER, PETProtocol
from torchrecon.simulation.scanner import refuse_no_counts

# A trial of this many decays for each prompt, within these limits, finds the share that is seen.
_TRIAL_DECAYS, _TRIAL_LIMITS = 10, (2e6, 3e7)
_USUAL_WINDOW = 4000.0  # ps
_BYTES_AN_EVENT, _BYTES_A_BIN, _BYTES_A_VOXEL = 40, 12, 8


@dataclass(frozen=True, kw_only=True)
class PETScanner3D(PETProtocol):
    """Draws decays, and follows their photons to the crystals. It uses no projector.

    The study is calibrated in kBq/mL. Its `factors` is the one number by which the scanner's
    sensitivity was scaled to give `counts`. Photons that scatter are lost, so it is marked as
    corrected for scatter. The options that are not listed here are those of `PETScanner`.

    Attributes:
        geometry: A named scanner, or one from `RingScanner.cylinder`.
        slices: Over the scanner's length; by default one at each ring and one between each two.
        resolution: The FWHM of the blur in mm, in all directions. The crystals' width adds to it.
        tof: Whether to record time of flight, where the scanner can.
        tof_resolution: Its FWHM in ps, in place of the scanner's own.
        sinogram: Whether to bin the events, into the scanner's own sinograms.
        span: That of the sinograms, in place of the scanner's own.
    """

    geometry: str | RingScanner = "mmr"
    randoms_fraction: float = 0.1
    tof: bool = True
    tof_resolution: float | None = None
    sinogram: bool = False
    span: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        Cylinder.of(named_scanner(self.geometry))
        check_flag("tof", self.tof)
        if self.tof_resolution is not None:
            check_positive("tof_resolution", self.tof_resolution)
        if check_flag("sinogram", self.sinogram) or self.span is not None:
            self._layout()

    def acquire(self, phantom: Phantom, seed: int = 0) -> Study:
        if self.span is not None and not self.sinogram:
            raise InputError("Events have no span. Set sinogram to true, or leave span out.")
        random = np.random.default_rng(check_count("seed", seed, minimum=0))
        fields, lists = self._record(phantom, random)
        # One list at a time, so that only one is ever held twice.
        for name in list(lists[0]):
            fields[name] = torch.cat([each.pop(name) for each in lists])
        study = Study(**fields)
        return bin_events(study, **self._binning()) if self.sinogram else study

    def expected(self, phantom: Phantom) -> Study:
        """Return sinograms without noise. Unlike `acquire`, they come from the study's model."""
        fields, layout = self._describe(phantom)[0], self._layout()
        blank = Study(
            counts=torch.zeros(len(fields["truth"]), *layout.shape), layout=layout, **fields
        )
        trues = blank.binned_model.mean(fields["truth"]).flatten(1).sum(1).double()
        refuse_no_counts(float(trues.sum()))
        scale = self.counts * (1 - self.randoms_fraction) / float(trues.sum())
        detectors = RingDetectors(layout.scanner)
        live = detectors.live.double()
        singles = (self._randoms(scale * trues) / total_randoms(live, detectors)).sqrt()
        study = blank.replace(factors=scale, singles=singles[:, None] * live)
        return study.replace(counts=study.binned_model.mean(fields["truth"]))

    def memory(self) -> float:
        """Return about how many bytes `acquire` needs."""
        frames, voxels = len(self._frames()), math.prod(self._grid(1.0).shape)
        bins = frames * math.prod(self._layout().shape) if self.sinogram else 0
        images = _BYTES_A_VOXEL * (frames + 10) * voxels * self.oversampling**2
        return images + _BYTES_AN_EVENT * self.counts + _BYTES_A_BIN * bins

    def _record(
        self, phantom: Phantom, random: np.random.Generator
    ) -> tuple[dict[str, Any], list[dict[str, Tensor]]]:
        """Return the study's fields without its events, and the lists of each frame."""
        fields, activity, mu = self._describe(phantom)
        scanner, frames = named_scanner(self.geometry), self._frames()
        grid = self._grid(phantom.field_of_view).finer(self.oversampling)
        inside = (activity.amax(0) > 0) | (mu > 0)
        transport = Transport(scanner, grid, inside, mu, self.resolution)
        detectors = RingDetectors(scanner)
        timing = fields["tof_resolution"], fields["coincidence_window"], self.half_life
        recorder = Recorder(transport, detectors, *timing)
        # 1 kBq/mL is 1 Bq in each mm^3.
        decays = math.prod(grid.spacing) * frames.duration * self._decay(frames)
        trues = decays * self._yields(recorder, activity)
        refuse_no_counts(float(trues.sum()))
        scale = self.counts * (1 - self.randoms_fraction) / float(trues.sum())
        randoms, lists = self._randoms(scale * trues).tolist(), []
        for index in tracked(range(len(frames)), "Simulating"):
            pairs = recorder.trues(activity[index], scale * float(decays[index]), random)
            interval = float(frames.start[index]), float(frames.end[index])
            lists.append(recorder.frame(pairs, randoms[index], interval, random))
        if transport.reach > detectors.fov_radius:
            fields["notices"] = (
                f"The phantom reaches {transport.reach:.0f} mm from the axis, beyond the "
                f"scanner's field of view of {detectors.fov_radius:.0f} mm.",
            )
        return fields | {"factors": scale}, lists

    def _describe(self, phantom: Phantom) -> tuple[dict[str, Any], Tensor, Tensor]:
        """Return what a study holds beside its counts, and the finer activity and attenuation."""
        scanner, grid = named_scanner(self.geometry), self._grid(phantom.field_of_view)
        activity, density = phantom.activity(grid.finer(self.oversampling), self._frames())
        refuse_no_counts(float(activity.max()))
        mu, cylinder = WATER * self.attenuation * density, Cylinder.of(scanner)
        surface = 2 * math.tau * cylinder.radius * cylinder.half_length
        fields = self._subject(phantom, grid) | {
            "scanner": self.geometry,
            "image_shape": grid.shape[1:],
            "slices": grid.shape[0],
            "pixel_size": grid.spacing[-1],
            "slice_thickness": grid.spacing[0],
            "crystal_area": surface / scanner.live.numel(),
            "tof_resolution": self._tof_resolution(),
            "coincidence_window": scanner.coincidence_window or _USUAL_WINDOW,
            "resolution": self.resolution,
            "half_life": self.half_life,
            "mu_map": grid.average(mu) if self.attenuation else None,
            "truth": grid.average(activity),
            "corrected_for": "scatter",
            "units": UNITS,
        }
        return fields, activity, mu

    def _yields(self, recorder: Recorder, activity: Tensor) -> Tensor:
        """Return each frame's trues for one decay in a voxel of unit activity, from a trial."""
        random = np.random.default_rng(0)  # the same for every seed, and so is the calibration
        tried = float(np.clip(_TRIAL_DECAYS * self.counts, *_TRIAL_LIMITS)) / len(activity)
        yields = torch.zeros(len(activity), dtype=torch.float64)
        for index, image in enumerate(activity):
            if (total := float(image.sum())) > 0:
                yields[index] = len(recorder.trues(image, tried / total, random)[0]) * total / tried
        return yields

    def _grid(self, width: float) -> Grid:
        cylinder = Cylinder.of(named_scanner(self.geometry))
        slices = self.slices or 2 * cylinder.rings - 1
        length = cylinder.half_length * (2 - 1 / cylinder.rings)
        return Grid((slices, self.size, self.size), (length / slices, *[width / self.size] * 2))

    def _tof_resolution(self) -> float | None:
        own = named_scanner(self.geometry).tof_resolution
        return (self.tof_resolution or own) if self.tof else None

    def _binning(self) -> dict[str, Any]:
        span = named_scanner(self.geometry).span if self.span is None else self.span
        return {"span": span, "tof": self._tof_resolution() is not None}

    def _layout(self) -> SinogramLayout:
        return SinogramLayout(self.geometry, **self._binning())
