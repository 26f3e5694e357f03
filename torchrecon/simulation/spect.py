"""A gamma camera that turns slowly while the activity changes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.errors import InputError, check_count, check_flag, check_positive
from torchrecon.kinetics import Frames
from torchrecon.physics.spect import frame_of_view
from torchrecon.physics.study import Study
from torchrecon.simulation.grid import Grid
from torchrecon.simulation.phantom import UNITS, Phantom
from torchrecon.simulation.scanner import Scanner, check_count_level, refuse_no_counts

WATER_AT_140_KEV = 0.015  # 1/mm
_CAMERA = "radius", "blur", "pinhole_distance", "pinhole_diameter"


@dataclass(frozen=True, kw_only=True)
class SPECTScanner(Scanner):
    """Evenly spaced heads that step round the phantom. The defaults are Abdalah's parallel holes.

    Attributes:
        size, slices: The image is `(slices, size, size)`, with cubic voxels.
        pixel_size: In mm. The phantom is scaled to fill the image; None keeps its own size.
        rows, bins, bin_size: The detector; None for `slices`, `size` and the pixel size.
        heads: The heads, which acquire together.
        steps: The views of each head in one rotation.
        rotations: The number of turns.
        view_duration: The length of each step, in s.
        radius, blur, pinhole_distance, pinhole_diameter: As in `Study`.
        counts: The counts of the first rotation.
        attenuation: Whether the body attenuates, as water at 140 keV.
        oversampling: How much finer the simulation's grid is, along all three axes.
    """

    size: int = 64
    slices: int = 41
    pixel_size: float | None = None
    rows: int | None = None
    bins: int | None = None
    bin_size: float | None = None
    heads: int = 2
    steps: int = 72
    rotations: int = 1
    view_duration: float = 1.0
    radius: float = 170.0
    blur: Sequence[float] | None = (0.018, 1.47)
    pinhole_distance: float | None = None
    pinhole_diameter: float | None = None
    counts: float = 2e6
    attenuation: bool = True
    oversampling: int = 2

    def __post_init__(self) -> None:
        for name in ("size", "slices", "heads", "steps", "rotations", "oversampling"):
            check_count(name, getattr(self, name))
        for name in ("rows", "bins"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        check_positive("view_duration", self.view_duration)
        check_count_level(self.counts)
        check_flag("attenuation", self.attenuation)
        if isinstance(self.blur, list):
            object.__setattr__(self, "blur", tuple(self.blur))

    def expected(self, phantom: Phantom) -> Study:
        if phantom.phase(0.0) is not None:
            raise InputError("A SPECT scanner needs a phantom that keeps still, such as torso.")
        study = self._empty_study(phantom)
        frames = Frames(study.frame_start, study.frame_duration)
        curves = phantom.curves(frames).float()
        fine = self._fine_tissues(phantom)
        shares = torch.nn.functional.avg_pool3d(fine, self.oversampling)
        # The camera is linear, so each tissue is projected once and the series never.
        tissues = self._fine_study(study, phantom, fine).projector(fine)
        unit_counts = torch.einsum("vj,jvrb->vrb", curves[frame_of_view(study)], tissues)
        first_rotation = unit_counts[: self.heads * self.steps].sum()
        refuse_no_counts(float(first_rotation))
        scale = self.counts / first_rotation
        blood = phantom.blood(frames)
        largest = torch.cat([1 - shares.sum(0, keepdim=True), shares]).max(0).indices
        return study.replace(
            counts=scale * unit_counts,
            factors=scale / self.view_duration,
            mu_map=self._mu_map(phantom, shares),
            truth=torch.tensordot(curves, shares, dims=1),
            labels=torch.tensor([0, *phantom.regions.values()])[largest],
            units=UNITS,
            blood_time=None if blood is None else blood.time,
            plasma=None if blood is None else blood.plasma,
        )

    def _empty_study(self, phantom: Phantom) -> Study:
        pixel_size = (
            phantom.field_of_view / self.size if self.pixel_size is None else self.pixel_size
        )
        step = torch.arange(self.steps * self.rotations, dtype=torch.float64)
        turns = step[:, None] / self.steps + torch.arange(self.heads).double() / self.heads
        return Study(
            modality="spect",
            counts=torch.zeros(turns.numel(), self.rows or self.slices, self.bins or self.size),
            angles=math.tau * (turns.flatten() % 1),
            view_start=self.view_duration * step.repeat_interleave(self.heads),
            view_duration=torch.tensor(self.view_duration, dtype=torch.float64),
            bin_size=pixel_size if self.bin_size is None else self.bin_size,
            image_shape=(self.size, self.size),
            pixel_size=pixel_size,
            slices=self.slices,
            slice_thickness=pixel_size,
            **{name: getattr(self, name) for name in _CAMERA},
        )

    def _fine_tissues(self, phantom: Phantom) -> Tensor:
        """Return the mask of each tissue on the simulation's grid."""
        shape = tuple(self.oversampling * side for side in (self.slices, self.size, self.size))
        labels = phantom.labels(Grid(shape, (phantom.field_of_view / shape[-1],) * 3))
        return torch.stack([labels == label for label in phantom.regions.values()]).float()

    def _fine_study(self, study: Study, phantom: Phantom, fine: Tensor) -> Study:
        step = study.pixel_size / self.oversampling
        return study.replace(
            image_shape=fine.shape[-2:],
            slices=fine.shape[-3],
            pixel_size=step,
            slice_thickness=step,
            mu_map=self._mu_map(phantom, fine),
        )

    def _mu_map(self, phantom: Phantom, shares: Tensor) -> Tensor | None:
        densities = shares.new_tensor([tissue.density for tissue in phantom.tissues])
        density = torch.tensordot(densities, shares, dims=1)
        return WATER_AT_140_KEV * density if self.attenuation else None
