"""Norms of coefficients, each with its dual projection and its prox."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from torchrecon.kernels.devices import number_like
from torchrecon.kernels.singular_values import (
    singular_values,
    threshold_planes,
    to_matrices,
    to_planes,
)
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.likelihood import safe_root


class Norm(ABC):
    """A norm. A subclass gives its value, and the projection onto the ball of its dual norm."""

    @abstractmethod
    def __call__(self, coefficients: Tensor) -> Tensor:
        """Return the norm."""

    @abstractmethod
    def project(self, coefficients: Tensor, radius: Scalar = 1.0) -> Tensor:
        """Return the nearest point whose dual norm is at most `radius`."""

    def shrink(self, coefficients: Tensor, threshold: Scalar) -> Tensor:
        """Return the prox: the `w` that minimises `threshold * |w| + |w - coefficients|^2 / 2`."""
        return coefficients - self.project(coefficients, threshold)


@dataclass(frozen=True, eq=False)
class L1Norm(Norm):
    """The sum of absolute values, times `weights`, which broadcast to the coefficients."""

    weights: Scalar = 1.0

    def __call__(self, coefficients: Tensor) -> Tensor:
        return (self.weights * coefficients.abs()).sum()

    def project(self, coefficients: Tensor, radius: Scalar = 1.0) -> Tensor:
        limit = number_like(radius * self.weights, coefficients)
        return coefficients.clamp(-limit, limit)


@dataclass(frozen=True)
class L21Norm(Norm):
    """The sum of the lengths of the vectors that lie along `axis`."""

    axis: int

    def __call__(self, coefficients: Tensor) -> Tensor:
        return safe_root(coefficients.square().sum(self.axis)).sum()

    def project(self, coefficients: Tensor, radius: Scalar = 1.0) -> Tensor:
        squares = (coefficients / radius).square().sum(self.axis, keepdim=True)
        return coefficients * squares.clamp_min(1).rsqrt()


@dataclass(frozen=True, eq=False)
class NuclearNorm(Norm):
    """The sum of the singular values of many matrices, each times its entry of `weights`.

    Coefficients are `(parts, rows, cols, *batch)`: one part if real, and two if complex.
    """

    weights: Scalar = 1.0

    def __call__(self, coefficients: Tensor) -> Tensor:
        return (self.weights * singular_values(coefficients).sum(0)).sum()

    def project(self, coefficients: Tensor, radius: Scalar = 1.0) -> Tensor:
        return self.shrink(coefficients, radius).neg_().add_(coefficients)

    def shrink(self, coefficients: Tensor, threshold: Scalar) -> Tensor:
        return threshold_planes(coefficients, threshold * self.weights)


def singular_value_threshold(matrices: Tensor, threshold: Scalar) -> Tensor:
    """Return `U max(S - threshold, 0) V^H` for real or complex `(*batch, rows, cols)`.

    `threshold` broadcasts to the batch. Gradients, to both, stay finite on zero, flat and
    repeated-value matrices. On the CPU it is compiled, and meant for many small matrices.
    """
    return to_matrices(threshold_planes(to_planes(matrices), threshold))
