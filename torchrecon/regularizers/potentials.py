"""Smooth penalties on the differences between neighbours."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchrecon.errors import check_positive
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.regularizers.base import SmoothRegularizer
from torchrecon.regularizers.differences import DifferenceRegularizer, shifted


class _Potential(DifferenceRegularizer, SmoothRegularizer):
    """`sum level * psi(d / level)` over the differences `d`.

    `level` is 1, until a solver adapts it to the typical activity of each frame.
    """

    _level: Scalar = 1.0

    @abstractmethod
    def _potential(self, difference: Tensor) -> Tensor:
        """Return `psi(d)`."""

    @abstractmethod
    def _curvature(self, difference: Tensor) -> Tensor:
        """Return Huber's curvature, `psi'(d) / d`."""

    def adapted(self, model: PoissonModel) -> Self:
        return super().adapted(model).replace(_level=model.signal_level())

    def value(self, image: Tensor) -> Tensor:
        gradient = self._gradient(image)
        potentials = self._potential(gradient(image / self._level))
        return (self._level * potentials.sum(-len(gradient.output_shape))).sum()

    def majorizer(self, image: Tensor) -> tuple[Tensor, Tensor]:
        gradient = self._gradient(image)
        differences = gradient(image / self._level)
        curvatures = self._curvature(differences)
        # Each difference lends twice its curvature to both of its voxels.
        axes = len(gradient.spacing)
        along_axes = zip(
            range(-axes, 0), curvatures.unbind(-axes - 1), gradient.spacing, strict=True
        )
        separable = sum(
            2 * (each + shifted(each, axis, -1)) / step**2 for axis, each, step in along_axes
        )
        return gradient.adjoint(curvatures * differences), torch.div(separable, self._level)


class Quadratic(_Potential):
    """`sum d^2 / 2` over the differences `d` between neighbours in each frame.

    Args:
        weight: Multiplies the penalty.
        across_slices: Whether neighbours in the next slice count.
    """

    def gain(self, image: Tensor) -> float:
        return 1.5

    def _potential(self, difference: Tensor) -> Tensor:
        return difference.square() / 2

    def _curvature(self, difference: Tensor) -> Tensor:
        return torch.ones_like(difference)


class Hyperbolic(_Potential):
    """`sum sqrt(d^2 + delta^2) - delta`: quadratic below `delta`, and edge-preserving above.

    Args:
        weight: Multiplies the penalty.
        delta: In a solver, a share of each frame's typical activity.
        across_slices: Whether neighbours in the next slice count.
    """

    learnable: ClassVar[Mapping[str, str]] = {"weight": "weights", "delta": "thresholds"}

    def __init__(
        self, weight: float = 1.0, delta: float = 0.05, *, across_slices: bool = True
    ) -> None:
        super().__init__(weight, across_slices=across_slices)
        self.delta: Scalar = check_positive("delta", delta)

    def gain(self, image: Tensor) -> float:
        return 0.8

    def _potential(self, difference: Tensor) -> Tensor:
        return difference.square() / ((difference.square() + self.delta**2).sqrt() + self.delta)

    def _curvature(self, difference: Tensor) -> Tensor:
        return (difference.square() + self.delta**2).rsqrt()
