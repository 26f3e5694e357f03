"""A PET scanner that acquires 2D sinograms."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.errors import check_count, check_share
from torchrecon.operators.projectors.parallel_beam import ParallelBeam
from torchrecon.operators.transforms.blur import gaussian_filter
from torchrecon.physics.models.scales import frame_sum
from torchrecon.physics.parts.sinogram import attenuation_factors
from torchrecon.physics.study import Study
from torchrecon.simulation.grid import Grid
from torchrecon.simulation.phantom import UNITS, Phantom
from torchrecon.simulation.protocol import WATER, PETProtocol
from torchrecon.simulation.scanner import refuse_no_counts

_SCATTER_FWHM = 120.0  # mm


@dataclass(frozen=True, kw_only=True)
class PETScanner(PETProtocol):
    """`mean = calibration * decay * attenuation * duration * A(blur(activity)) + background`.

    `A` projects from a grid finer than the study's. Calibration, decay and attenuation become the
    study's `factors`, and scatter and randoms its `background`.

    Attributes:
        size: The rows and columns of the study's image, over the phantom's field of view.
        views, bins: Over 180 degrees and over the field of view; by default `size` of each.
        slices: For a stack of direct planes, as thick as a pixel is wide; None for one plane.
        schedule: The frames' lengths in s, as `"6x5 3x10"` or a list.
        frames: Cut the schedule into this many frames; equal frames keep their length.
        counts: The expected prompts of the whole scan.
        scatter_fraction: Scatter over trues plus scatter, in each frame.
        randoms_fraction: Randoms over prompts, in each frame.
        resolution: The FWHM of the blur within a slice, in mm.
        half_life: In s; None for no decay.
        attenuation: Whether the phantom attenuates.
        oversampling: How many times finer the simulation's grid is. 1 is the study's own.
    """

    views: int | None = None
    bins: int | None = None
    scatter_fraction: float = 0.29

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("views", "bins"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        check_share("scatter_fraction", self.scatter_fraction, or_zero=True)

    def expected(self, phantom: Phantom) -> Study:
        frames = self._frames()
        blank, projector = self._geometry(phantom.field_of_view)
        grid = Grid.of(blank)
        activity, density = phantom.activity(grid.finer(self.oversampling), frames)
        per_frame = -1, *[1] * len(grid.shape)
        factors = self._decay(frames).float().view(per_frame)

        def binned(rays: Tensor) -> Tensor:
            return rays.unflatten(-1, (len(blank.bin_positions), -1)).mean(-1)

        if self.attenuation:
            factors = factors * binned(attenuation_factors(projector, WATER * density))
        trues = factors * frames.duration.float().view(per_frame) * binned(projector(activity))
        background = self._background(trues, phantom.field_of_view / trues.shape[-1])
        total = float((trues + background).sum())
        refuse_no_counts(total)
        calibration = self.counts / total
        return blank.replace(
            counts=calibration * (trues + background),
            factors=calibration * factors,
            background=calibration * background,
            truth=grid.average(activity),
            **self._subject(phantom, grid),
        )

    def _geometry(self, field_of_view: float) -> tuple[Study, ParallelBeam]:
        """Return an empty study, whose copies share its projector, and the finer projector."""
        views, bins = self.views or self.size, self.bins or self.size

        def build() -> tuple[Study, ParallelBeam]:
            blank = Study(
                counts=torch.zeros(1, *([self.slices] if self.slices else []), views, bins),
                angles=torch.arange(views, dtype=torch.float64) * math.pi / views,
                bin_size=field_of_view / bins,
                image_shape=(self.size, self.size),
                pixel_size=field_of_view / self.size,
                frame_duration=torch.ones(1),
                resolution=self.resolution,
                units=UNITS,
            )
            fine = Grid.of(blank).finer(self.oversampling)
            shape, pixel = fine.shape[-2:], fine.spacing[-1]
            # A bin wider than a fine pixel is the mean of several rays, or detail would alias.
            rays = bins * min(max(round(shape[-1] / bins), 1), self.oversampling)
            return blank, ParallelBeam(
                shape, blank.angles, rays, pixel, field_of_view / rays, fwhm=self.resolution
            )

        sizes = self.size, views, bins, self.slices, self.oversampling
        return self._cache.get((field_of_view, self.resolution, *sizes), build)

    def _background(self, trues: Tensor, bin_size: float) -> Tensor:
        """Return scatter, a wide blur of the trues along the bins, plus even randoms."""
        scatter = gaussian_filter(trues, _SCATTER_FWHM, (bin_size,))
        scatter = scatter * self.scatter_fraction / (1 - self.scatter_fraction)
        return scatter + self._randoms(frame_sum(trues + scatter) / trues[0].numel())
