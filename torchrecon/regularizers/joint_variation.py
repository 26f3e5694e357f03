"""One total variation for all frames, which is weaker where the whole scan shows an edge."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torchrecon.errors import check_positive
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.likelihood import safe_ratio, safe_root
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.regularizers.norms import Norm
from torchrecon.regularizers.total_variation import TotalVariation

# A gradient this many times the object's mean one halves the penalty, at `edges=1`.
_STEEP = 1.5
# With less, the noise breaks through along the outline of the body.
_LEAST_SHARE = 0.4


class JointVariation(TotalVariation):
    """`sum_j share_j sqrt(sum_t |(gradient x_t)_j|^2)`: frames pay less for an edge in common.

    In a solver `share = 1 / (1 + (edges g / 1.5)^2)`, but at least 0.4, where `g` is the gradient
    of the scan's composite image over its mean in the object. So a lesion keeps more contrast.

    Args:
        weight: Multiplies the penalty.
        edges: 0 gives every voxel the same share.
    """

    def __init__(self, weight: float = 1.0, edges: float = 1.0) -> None:
        super().__init__(weight)
        self.edges = check_positive("edges", edges, or_zero=True)
        self._shares: Scalar = 1.0

    def adapted(self, model: PoissonModel) -> Self:
        spaced = super().adapted(model)

        def shares() -> Tensor:
            total = model.composite_image().sum(0, keepdim=True)
            total = safe_ratio(total, total.amax())
            slope = safe_root(spaced._gradient(total)(total).square().sum(1))
            usual = safe_ratio((total * slope).sum(), total.sum())
            steepness = safe_ratio(self.edges * slope, _STEEP * usual)
            return (1 / (1 + steepness.square())).clamp_min(_LEAST_SHARE)

        return spaced.replace(_shares=model.constant(("edge shares", self.edges), shares))

    def norm(self, image: Tensor) -> Norm:
        return _JointLengths(self._shares)

    def dual_step_size(self, load: Tensor, local: bool) -> Tensor:
        return super().dual_step_size(load.amax(0, keepdim=True), local)


@dataclass(frozen=True, eq=False)
class _JointLengths(Norm):
    """The weighted sum of the lengths of `(frames, directions, ...)` over its first two axes."""

    shares: Scalar

    def __call__(self, coefficients: Tensor) -> Tensor:
        return (self.shares * safe_root(coefficients.square().sum((0, 1)))).sum()

    def project(self, coefficients: Tensor, radius: Scalar = 1.0) -> Tensor:
        squares = coefficients.square().sum((0, 1)) / (radius * self.shares) ** 2
        return coefficients * squares.clamp_min(1).rsqrt()
