"""The emission model of binned counts: from activity to expected counts, and back."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchrecon.kernels.modes import varies
from torchrecon.operators.base import Projector
from torchrecon.physics.likelihood import SMALLEST_MEAN, safe_ratio, safe_root, summed_deviance
from torchrecon.physics.models import em_updates, scales
from torchrecon.physics.models.poisson import PoissonModel, mixed, subset_order, trues_among
from torchrecon.physics.models.scales import frame_sum

_COUNTS_FOR_A_SUBSET = 1000


class EmissionModel(PoissonModel):
    """`mean = gain * A(image) + background`, with the counts that it should explain.

    Images are `(frames, [slices,] rows, cols)` in activity; data have the shape of `counts`.
    `gain` is factors x duration x attenuation. Bins where it is 0 are dead, and ignored.
    `angles`, one a view, spread each subset evenly; without them views are taken to be in order.
    """

    def __init__(
        self,
        projector: Projector,
        counts: Tensor,
        gain: Tensor,
        background: Tensor,
        voxel_size: tuple[float, ...],
        angles: Tensor | None = None,
    ) -> None:
        super().__init__(voxel_size)
        live = gain > 0
        all_live = live.is_cpu and live.all()  # a GPU would have to be waited for
        self.projector = projector
        self.counts = counts if all_live else counts * live
        self.gain = gain.expand_as(counts)
        self.background = (background if all_live else background * live).expand_as(counts)
        self._angles = angles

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
        return summed_deviance(self.mean(image), self.counts)

    def back_project_ratio(self, image: Tensor) -> Tensor:
        return self.projector.adjoint(self._ratio(self.projector(image)))

    def back_project_ratio_in(self, basis: Tensor, coefficients: Tensor) -> Tensor:
        ratio = self._ratio(mixed(basis, self.projector(coefficients)))
        return self.projector.adjoint(mixed(basis.T, ratio))

    def _ratio(self, projections: Tensor) -> Tensor:
        weighted = self.constant("gain * counts", lambda: self.gain * self.counts)
        mean = torch.addcmul(self.background, self.gain, projections)
        return weighted / mean.clamp_min_(SMALLEST_MEAN)

    @property
    def sensitivity(self) -> Tensor:
        return self.constant("sensitivity", lambda: self.projector.adjoint(self.gain))

    @property
    def frame_trues(self) -> Tensor:
        def build() -> Tensor:
            trues = frame_sum(self.counts - self.background)
            return self._like_an_image(trues_among(trues, frame_sum(self.counts.abs())))

        return self.constant("frame_trues", build)

    @property
    def requires_grad(self) -> bool:
        return varies(self.counts, self.gain, self.background) or self.projector.requires_grad

    def summed(self, membership: Tensor) -> EmissionModel:
        counts, gain, background = (
            torch.tensordot(membership, data, dims=1)
            for data in (self.counts, self.gain, self.background)
        )
        data = counts.clamp_min(0), gain, background
        return EmissionModel(self.projector, *data, self.voxel_size, self._angles)

    def subset(self, views: Tensor) -> EmissionModel:
        """Return the model of these views alone."""
        counts, gain, background = (
            data.index_select(self.projector.view_axis, views.to(data.device))
            for data in (self.counts, self.gain, self.background)
        )
        projector = self.projector.subset(views)
        return EmissionModel(projector, counts, gain, background, self.voxel_size)

    def subsets(self, count: int) -> tuple[EmissionModel, ...]:
        views = torch.arange(self.counts.shape[self.projector.view_axis])
        count = min(count, len(views))
        if count == 1:
            return (self,)
        if self._angles is not None:
            views = (self._angles % (2 * math.pi)).argsort(stable=True)
        return self.constant(
            ("subsets", count),
            lambda: tuple(self.subset(views[first::count]) for first in subset_order(count)),
        )

    def filled_subsets(self) -> Tensor:
        """Each slice of a PET stack is a scan of its own, and has its own number."""
        data_axes = tuple(range(-len(self.projector.output_shape), 0))
        return self._like_an_image(self.counts.sum(data_axes, keepdim=True)) / _COUNTS_FOR_A_SUBSET

    def _noise_scale(self) -> Tensor:
        shape = self.composite_image().sum(0, keepdim=True)
        shadow = self.projector(safe_ratio(shape, shape.sum()))
        # Weighted by the object's shadow, the mean count is that of a bin that sees it. One more
        # count gives an empty frame a finite scale.
        seen = shadow * (self.gain > 0)
        counts = frame_sum(seen * self.counts).clamp_min(0) + seen.amax()
        mean_count = safe_ratio(counts, frame_sum(seen))
        unit = self.gain.detach().amax()
        entry = scales.typical_entry(self.projector, self.counts)
        squared_gain = entry * frame_sum(shadow * (self.gain / unit) ** 2)
        return self._like_an_image(unit * safe_root(safe_ratio(squared_gain, mean_count)))

    def _like_an_image(self, sums: Tensor) -> Tensor:
        """Give sums over the bins the axes of an image. With time bins, the data have one more."""
        leading = sums.shape[: -len(self.projector.output_shape)]
        return sums.reshape(*leading, *[1] * len(self.projector.input_shape))

    def em_update(self, image: Tensor, power: float | Tensor = 1.0) -> Tensor:
        """Return the next MLEM image, with the correction raised to `power`."""
        return em_updates.em_update(self, image, power)

    def emissions(self, image: Tensor) -> Tensor:
        """Return the E-step: the measured counts that each voxel is expected to have given."""
        return em_updates.expected_emissions(self, image)

    def penalised_em_update(
        self, image: Tensor, slope: Tensor, curvature: Tensor, emissions: Tensor | None = None
    ) -> Tensor:
        """Return the minimiser of the EM surrogate at `image` plus a parabola for each voxel."""
        emissions = self.emissions(image) if emissions is None else emissions
        return em_updates.penalised_em_update(self, image, slope, curvature, emissions)

    def accelerated_em_update(
        self, lead: Tensor, point: Tensor, momentum: float, slope: Tensor, curvature: Tensor
    ) -> Tensor:
        """Return `penalised_em_update` of `lead`, with the data's gradient taken at `point`."""
        return em_updates.accelerated_em_update(self, lead, point, momentum, slope, curvature)

    def em_curvature(self) -> Tensor:
        """Return the EM surrogate's typical curvature in each frame, per squared activity."""
        return em_updates.em_curvature(self)
