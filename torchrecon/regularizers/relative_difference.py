"""The relative difference prior of Nuyts et al., in the form of the PETRIC challenge."""

from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor

from torchrecon.errors import check_flag, check_positive
from torchrecon.kernels.compiler import can_compile
from torchrecon.kernels.modes import is_tracked
from torchrecon.kernels.pairs import add_pairs
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.likelihood import safe_ratio, safe_root
from torchrecon.physics.models import scales
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.regularizers.base import SmoothRegularizer
from torchrecon.regularizers.neighbours import Direction, directions

# The rise, as a share of the typical activity, over which the likelihood's curvature is taken.
_RISE = 0.005


class RelativeDifference(SmoothRegularizer):
    """`sum w_jk kappa_j kappa_k (x_j - x_k)^2 / (x_j + x_k + gamma |x_j - x_k| + epsilon)`.

    The sum takes each pair of neighbours in a frame once: a pixel has 8 and a voxel 26. `w` is the
    side of a pixel over their distance. It is convex, and meant for `x >= 0`.

    Args:
        weight: Multiplies the penalty.
        gamma: Differences above about `2 / gamma` of the local activity are kept as edges.
        epsilon: Keeps the penalty smooth at 0; in a solver, a share of the typical activity.
        kappa: In a solver, let the strength follow the likelihood's curvature, so that resolution
            depends less on attenuation and on the scanner's sensitivity. Otherwise `kappa` is 1.
        least_kappa: A floor under `kappa`, which is 1 in a typical voxel. It keeps down the noise
            at the ends of a scanner. PETRIC has none.
        across_slices: Whether neighbours in other slices count.
    """

    def __init__(
        self,
        weight: float = 1.0,
        gamma: float = 2.0,
        *,
        epsilon: float = 0.01,
        kappa: bool = True,
        least_kappa: float = 0.7,
        across_slices: bool = True,
    ) -> None:
        super().__init__(weight)
        self.gamma = check_positive("gamma", gamma, or_zero=True)
        self.epsilon = check_positive("epsilon", epsilon)
        self.kappa = check_flag("kappa", kappa)
        self.least_kappa = check_positive("least_kappa", least_kappa, or_zero=True)
        self.across_slices = check_flag("across_slices", across_slices)
        self._voxel_size: tuple[float, ...] = (1.0, 1.0, 1.0)
        self._level: Scalar = 1.0
        self._kappa: Tensor | None = None

    def adapted(self, model: PoissonModel) -> Self:
        key, build = ("kappa", self.least_kappa), lambda: _kappa(model, self.least_kappa)
        kappa = model.constant(key, build) if self.kappa else None
        return self.replace(_voxel_size=model.voxel_size, _level=model.signal_level(), _kappa=kappa)

    def gain(self, image: Tensor) -> float:
        return 11.0 / (sum(each.closeness for each in self._directions(image)) or 1)

    def value(self, image: Tensor) -> Tensor:
        raised, total = self._raised(image), image.new_zeros(())
        for direction, weights in self._pairs(image):
            difference, denominator = self._fraction(*direction.ends(raised))
            total = total + (weights * difference * (difference / denominator)).sum()
        return total

    def majorizer(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """The parabolas lie above the penalty wherever `x + d >= 0`."""
        raised = self._raised(image).contiguous()
        gradient, curvature = torch.zeros_like(raised), torch.zeros_like(raised)
        for direction, weights in self._pairs(image):
            if can_compile(image) and not is_tracked(raised, weights):
                in_line, shift = direction.flattened(weights, image)
                rows = (each.view(-1, len(in_line)) for each in (gradient, curvature, raised))
                add_pairs(*rows, in_line, shift, self.gamma)
                continue
            difference, denominator = self._fraction(*direction.ends(raised))
            ratio = difference / denominator
            weighted = weights * ratio
            apart, together = weighted * (2 - self.gamma * ratio.abs()), -weighted * ratio
            direction.add_to(gradient, together + apart, together - apart)
            bend = weights / denominator
            direction.add_to(curvature, bend, bend)
        # Between equal voxels the Hessian's largest eigenvalue is 4 / denominator. Beside an empty
        # voxel it is up to twice that, unless gamma flattens it.
        return gradient, 4 * max(2 - self.gamma, 1) * curvature

    def _raised(self, image: Tensor) -> Tensor:
        return image.clamp_min(0) + self.epsilon / 2 * self._level

    def _fraction(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        difference = first - second
        return difference, (first + second).add(difference.abs(), alpha=self.gamma)

    def _directions(self, image: Tensor) -> list[Direction]:
        axes = 3 if self.across_slices and image.ndim == 4 else 2
        return directions(image.shape[-axes:], self._voxel_size[-axes:])

    def _pairs(self, image: Tensor) -> Iterator[tuple[Direction, Scalar]]:
        """Yield each direction, with the weights of its pairs."""
        for direction in self._directions(image):
            if self._kappa is None:
                yield direction, direction.closeness
            else:
                yield direction, direction.closeness * torch.mul(*direction.ends(self._kappa))


def _kappa(model: PoissonModel, least: float) -> Tensor:
    """Return the root of the row sums of the likelihood's Hessian at the composite image.

    They are the change of its gradient as all voxels rise together, which any kind of data can
    give. All frames share one map, whose square has an activity-weighted mean of 1 before it
    is raised to `least`. It is 0 in voxels that nothing sees, so that they pull on no other.
    """
    composite = model.composite_image()
    level = scales.level(composite)
    fall = model.back_project_ratio(composite) - model.back_project_ratio(composite + _RISE * level)
    curvature, activity = (level * fall).sum(0), composite.sum(0)
    typical = (safe_ratio(activity, activity.sum()) * curvature).sum()
    return safe_root(safe_ratio(curvature, typical)).clamp_min(least) * (activity > 0)
