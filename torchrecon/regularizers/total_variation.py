"""Total variation, in space and in time."""

from typing import Self

import torch
from torch import Tensor

from torchrecon.operators.base import FunctionOperator, LinearOperator
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.regularizers.base import NormRegularizer
from torchrecon.regularizers.differences import DifferenceRegularizer, shifted
from torchrecon.regularizers.norms import L21Norm, Norm


class TotalVariation(DifferenceRegularizer, NormRegularizer):
    """Isotropic total variation of each frame: `sum_j |(gradient x)_j|`.

    Args:
        weight: Multiplies the penalty.
        across_slices: Whether the gradient of a stack has a component between slices.
    """

    def operator(self, image: Tensor) -> LinearOperator:
        return self._gradient(image)

    def norm(self, image: Tensor) -> Norm:
        return L21Norm(axis=-len(self._gradient(image).output_shape))

    def squared_norm_bound(self, image: Tensor) -> float:
        return self._gradient(image).norm_bound() ** 2

    def dual_step_size(self, load: Tensor, local: bool) -> Tensor:
        if not local:
            return super().dual_step_size(load, local)
        axes = len(self._gradient(load).spacing)
        neighbours = torch.stack([shifted(load, axis, 1) for axis in range(-axes, 0)])
        heaviest_pair = load + neighbours.amax(0)
        return safe_ratio(2 / self.squared_norm_bound(load), heaviest_pair).unsqueeze(-axes - 1)


class TemporalVariation(NormRegularizer):
    """Total variation along time: `sum_t |x_{t+1} - x_t|`, over all voxels.

    In a solver the differences stay those of activity, whatever the frames' noise. Each is
    weighted by the noise scale of the noisier of its two frames.
    """

    def __init__(self, weight: float = 1.0) -> None:
        super().__init__(weight)
        self._noise_scale: Tensor | None = None

    def adapted(self, model: PoissonModel) -> Self:
        return self.replace(_noise_scale=model.penalty_scale())

    def operator(self, image: Tensor) -> LinearOperator:
        scale = self._noise_scale
        scale = image.new_ones(len(image), *[1] * (image.ndim - 1)) if scale is None else scale
        following = shifted(scale, 0, 1)
        weights = torch.minimum(scale, following)
        now, later = safe_ratio(weights, scale), safe_ratio(weights, following)
        return FunctionOperator(
            lambda x: later * shifted(x, 0, 1) - now * x,
            lambda y: shifted(later * y, 0, -1) - now * y,
            (image.shape, image.shape),
            bound=2.0,
        )

    def gain(self, image: Tensor) -> float:
        return 0.5
