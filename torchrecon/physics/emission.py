"""The emission model: from activity to expected counts, and back."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TypeVar

import torch
from torch import Tensor

from torchrecon.operators.base import Projector
from torchrecon.operators.cache import Cache
from torchrecon.operators.transforms.blur import gaussian_filter
from torchrecon.physics import scales
from torchrecon.physics.likelihood import SMALLEST_MEAN, poisson_deviance, positive_root, safe_ratio
from torchrecon.physics.scales import frame_sum

T = TypeVar("T")

NEGLIGIBLE = 1e-12
_COMPOSITE_ITERATIONS = 16


class EmissionModel:
    """`mean = gain * A(image) + background`, with the counts that it should explain.

    Images are `(frames, [slices,] rows, cols)` in activity; data have the shape of `counts`.
    `gain` is factors x duration x attenuation. Bins where it is 0 are dead, and ignored.
    What does not depend on the image is worked out on first use and kept.
    """

    def __init__(
        self,
        projector: Projector,
        counts: Tensor,
        gain: Tensor,
        background: Tensor,
        voxel_size: tuple[float, ...],
    ) -> None:
        live = gain > 0
        self.projector = projector
        self.counts = counts if live.all() else counts * live
        self.gain = gain.expand_as(counts)
        self.background = (background if live.all() else background * live).expand_as(counts)
        self.voxel_size = voxel_size
        self._cache = Cache(size=32)

    def project(self, image: Tensor) -> Tensor:
        """Return the expected true counts, `gain * A(image)`."""
        return self.gain * self.projector(image)

    def back_project(self, data: Tensor) -> Tensor:
        """Return `A^T(gain * data)`, the adjoint of `project`."""
        return self.projector.adjoint(self.gain * data)

    def mean(self, image: Tensor) -> Tensor:
        """Return the expected counts, background included."""
        return torch.addcmul(self.background, self.gain, self.projector(image))

    def deviance(self, image: Tensor) -> Tensor:
        """Return the Poisson data term: `poisson_deviance` summed over all bins."""
        return poisson_deviance(self.mean(image), self.counts).sum()

    def back_project_ratio(self, image: Tensor) -> Tensor:
        """Return `A^T(gain * counts / mean)`. The data term's gradient is `sensitivity` less it."""
        weighted = self.constant("gain * counts", lambda: self.gain * self.counts)
        return self.projector.adjoint(weighted / self.mean(image).clamp_min_(SMALLEST_MEAN))

    def em_update(self, image: Tensor, power: float | Tensor = 1.0) -> Tensor:
        """Return the next MLEM image, with the correction raised to `power`.

        Voxels that no bin sees keep their value.
        """
        correction = em_correction(self.back_project_ratio(image), self.sensitivity, power)
        return torch.maximum(image * correction, self.floor)

    def emissions(self, image: Tensor) -> Tensor:
        """Return the E-step: the measured counts that each voxel is expected to have given."""
        return image * self.back_project_ratio(image)

    def penalised_em_update(
        self, image: Tensor, slope: Tensor, curvature: Tensor, emissions: Tensor | None = None
    ) -> Tensor:
        """Return the minimiser of the EM surrogate at `image` plus a parabola for each voxel.

        The parabola has this `slope` and `curvature` at `image`. Voxels that no bin sees stay 0.
        """
        emissions = self.emissions(image) if emissions is None else emissions
        linear = self.sensitivity + slope - curvature * image
        root = positive_root(curvature, linear, emissions)
        return torch.maximum(root * (self.sensitivity > 0), self.floor)

    def accelerated_em_update(
        self, lead: Tensor, point: Tensor, momentum: float, slope: Tensor, curvature: Tensor
    ) -> Tensor:
        """Return `penalised_em_update` of `lead`, with the data term's gradient taken at `point`.

        The surrogate keeps that gradient and loses the share `momentum` of its curvature, so steps
        are `1 / (1 - momentum)` times as long. `point` is a running average that steadies them.
        """
        ratio = self.back_project_ratio(point)
        lost = momentum * torch.minimum(ratio, self.sensitivity)
        return self.penalised_em_update(lead, slope - lost, curvature, lead * (ratio - lost))

    def em_curvature(self) -> Tensor:
        """Return the EM surrogate's typical curvature in each frame, per squared activity."""
        return self.constant(
            "em_curvature",
            lambda: safe_ratio(self.frame_trues, frame_sum(self.composite_image().square())),
        )

    @property
    def floor(self) -> Tensor:
        """A negligible activity. Held above it, a voxel can recover and never turns denormal."""
        return self.constant("floor", lambda: NEGLIGIBLE * self.flat_image())

    @property
    def sensitivity(self) -> Tensor:
        """`A^T(gain)`: the counts that one unit of activity in each voxel and frame gives."""
        return self.constant("sensitivity", lambda: self.projector.adjoint(self.gain))

    @property
    def frame_trues(self) -> Tensor:
        """The counts of each frame above its background, `(frames, 1, ...)` like an image.

        They are at least the noise of the total, so an empty frame still has a scale.
        """

        def build() -> Tensor:
            noise = (1 + frame_sum(self.counts.abs())).sqrt()
            return torch.maximum(frame_sum(self.counts - self.background), noise)

        return self.constant("frame_trues", build)

    def scaled_to_counts(self, image: Tensor) -> Tensor:
        """Return `image` with each frame scaled so that it gives that frame's true counts."""
        image = image * (self.sensitivity > 0)
        return image * safe_ratio(self.frame_trues, frame_sum(self.sensitivity * image))

    def flat_image(self) -> Tensor:
        """Return the uniform image that gives each frame's true counts; 0 where nothing sees."""
        return self.constant("flat", lambda: self.scaled_to_counts(self.counts.new_ones(())))

    def smooth_em_image(self) -> Tensor:
        """Return each frame after a few MLEM iterations, kept positive and lightly smoothed."""
        image = flat = self.flat_image()
        for _ in range(_COMPOSITE_ITERATIONS):
            image = self.em_update(image).clamp_min(1e-3 * flat)
        return gaussian_filter(image, 2 * self.voxel_size[-1], self.voxel_size)

    def composite_image(self) -> Tensor:
        """Return a smooth, positive image of all frames together, scaled to each frame's counts.

        It is a cheap first look at the scan: solvers start from it, and weights are scaled by it.
        """

        def build() -> Tensor:
            total = self.summed(self.counts.new_ones(1, len(self.counts)))
            return self.scaled_to_counts(total.smooth_em_image())

        return self.constant("composite", build)

    def summed(self, membership: Tensor) -> EmissionModel:
        """Return the model of groups of frames; `membership` is `(groups, frames)` of 0 and 1."""
        counts, gain, background = (
            torch.tensordot(membership, data, dims=1)
            for data in (self.counts, self.gain, self.background)
        )
        return EmissionModel(self.projector, counts.clamp_min(0), gain, background, self.voxel_size)

    def subset(self, views: Tensor) -> EmissionModel:
        """Return the model of these views alone."""
        counts, gain, background = (
            data.index_select(self.projector.view_axis, views.to(data.device))
            for data in (self.counts, self.gain, self.background)
        )
        projector = self.projector.subset(views)
        return EmissionModel(projector, counts, gain, background, self.voxel_size)

    def constant(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return `build()`, something that depends on this model alone, and keep it by `key`."""
        parts = self.counts, self.gain, self.background, self.projector
        if any(part.requires_grad for part in parts):
            return build()
        return self._cache.get(key, build)

    def noise_scale(self) -> Tensor:
        """Return 1 over the noise of each frame in activity, `(frames, 1, ...)` like an image.

        It is the root of the Fisher information `sum_i (gain_i A_ij)^2 / mean_i` of a typical
        voxel of the object. `image * noise_scale` has no unit, and about equal noise in all frames.
        """
        return self.constant("noise_scale", lambda: scales.noise_scale(self))

    def penalty_scale(self) -> Tensor:
        """Return what each frame is multiplied by before it is penalised.

        It is `noise_scale / snr^0.4`, where `snr` is the frame's typical activity over its noise:
        a penalty must reach further into the noise where there is less signal to lose.
        """
        return self.constant("penalty_scale", lambda: scales.penalty_scale(self))

    def signal_level(self) -> Tensor:
        """Return each frame's typical activity times `penalty_scale`. It is never 0."""
        return self.constant("signal_level", lambda: scales.level(self, self.penalty_scale()))


def em_correction(ratio: Tensor, sensitivity: Tensor, power: float | Tensor) -> Tensor:
    """Return EM's factor `(ratio / sensitivity)^power`, and 1 where nothing is seen."""
    correction = torch.where(sensitivity > 0, safe_ratio(ratio, sensitivity), 1)
    if isinstance(power, Tensor) or power != 1:
        return correction.clamp_min(NEGLIGIBLE) ** power
    return correction
