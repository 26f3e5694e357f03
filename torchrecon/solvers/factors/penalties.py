"""The penalties of the factor methods, their adaptive weights, and an EM step that stays positive.

Every penalty is taken of values in units of their noise, so that its weight has no unit.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.operators.tunable import Scalar
from torchrecon.physics.likelihood import NEGLIGIBLE, positive_root, safe_ratio, summed_deviance
from torchrecon.regularizers.differences import shifted
from torchrecon.regularizers.potentials import Hyperbolic

LEAST_SHARE = 0.01
# Total variation is rounded off within this much of the noise, or a flat start could never move.
_ROUNDING = 0.1
# A voxel has three differences, and a frame of a factor has one.
_SPATIAL_GAIN = 1 / 3
# The overlap should tip a voxel between tissues, and never outweigh its data.
_OVERLAP_GAIN = 0.1


@dataclass(frozen=True)
class Bound:
    """A penalty's value, and a separable parabola that touches it here and lies above it."""

    value: Tensor
    slope: Tensor
    curvature: Tensor

    def __add__(self, other: Bound) -> Bound:
        return Bound(
            self.value + other.value, self.slope + other.slope, self.curvature + other.curvature
        )

    def times(self, weight: Scalar) -> Bound:
        """Return the bound of the weighted penalty."""
        return Bound(weight * self.value, weight * self.slope, weight * self.curvature)


class _MaskedVariation(Hyperbolic):
    """Rounded anisotropic total variation between neighbours of the same class."""

    def __init__(self, classes: Tensor) -> None:
        super().__init__(delta=_ROUNDING)
        axes = range(1 - classes.ndim, 0)
        self._links = torch.stack([classes == shifted(classes, axis, 1) for axis in axes], dim=1)

    def _potential(self, difference: Tensor) -> Tensor:
        return super()._potential(difference) * self._links

    def _curvature(self, difference: Tensor) -> Tensor:
        return super()._curvature(difference) * self._links


def spatial_variation(coefficients: Tensor, scale: Tensor, classes: Tensor) -> Bound:
    """Total variation of `scale * coefficients`, between neighbours of the same class."""
    return _bound(_MaskedVariation(classes), coefficients, scale).times(_SPATIAL_GAIN)


def temporal_variation(factors: Tensor, scale: Tensor) -> Bound:
    """Total variation of `scale * factors` from frame to frame."""
    rows = _bound(Hyperbolic(delta=_ROUNDING), factors[:, None], scale[:, None])
    return Bound(rows.value, rows.slope[:, 0], rows.curvature[:, 0])


def overlap(coefficients: Tensor, scale: Tensor, uncertain: Tensor) -> Bound:
    """Return `sum_j uncertain_j * u_j * sum_{i != j} u_i`, `u = scale * coefficients`.

    It is linear in each volume, so its tangent bounds it only while the other volumes stand still.
    """
    scaled = scale * coefficients
    doubtful = scaled * uncertain
    others = scaled.sum(0) - scaled
    slope = uncertain * others + doubtful.sum(0) - doubtful
    bound = Bound((doubtful * others).sum(), scale * slope.clamp_min(0), slope.new_zeros(()))
    return bound.times(_OVERLAP_GAIN)


def penalised_em(x: Tensor, ratio: Tensor, sensitivity: Tensor, penalty: Bound) -> Tensor:
    """Minimise the EM surrogate of the data term plus the penalty's bound, over `x >= 0`.

    `ratio` and `sensitivity` are the back-projections of `gain * counts / mean` and of `gain`.
    What no bin sees and no neighbour holds keeps its value.
    """
    linear = sensitivity + penalty.slope - penalty.curvature * x
    update = positive_root(penalty.curvature, linear, (x * ratio).clamp_min(1e-30))
    update = torch.where((sensitivity > 0) | (penalty.curvature > 0), update, x)
    return update.clamp_min(NEGLIGIBLE * x.detach().amax())


def balanced_weights(mean: Tensor, counts: Tensor, penalties: Tensor) -> Tensor:
    """Return the share of each full weight at which its penalty is `1 / gamma` of the data term.

    This is Ito's balance with the Poisson deviance as the data term. It grows without limit as a
    penalty falls, so it is held between `LEAST_SHARE` and 1.
    """
    misfit = safe_ratio((mean - counts).square().sum(), 0.05 * counts.square().sum())
    gamma = 5 * misfit.clamp(1e-4, 1e4) ** 0.25
    balance = summed_deviance(mean, counts) / gamma
    return (balance / penalties.clamp_min(1e-6)).clamp(LEAST_SHARE, 1)


def _bound(penalty: Hyperbolic, x: Tensor, scale: Tensor) -> Bound:
    scaled = scale * x
    slope, curvature = penalty.majorizer(scaled)
    return Bound(penalty.value(scaled), scale * slope, scale**2 * curvature)
