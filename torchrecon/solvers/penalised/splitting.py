"""The augmented Lagrangian of a penalty's norm terms, for the alternating direction solvers."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.kernels.framewise import Part, framewise, whole
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.regularizers.total_variation import TotalVariation
from torchrecon.solvers.penalised.penalty import Penalty
from torchrecon.solvers.state import State

Coefficients = tuple[Tensor, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class SplitState(State):
    """An image, and a multiplier for each norm term of its penalty."""

    multipliers: Coefficients


class Splitting:
    """Each term `c |B z|`, with `z = scale * x`, as `c |w| + c <p, B z - w> + eta/2 |B z - w|^2`.

    The multiplier `p` stays in the unit ball of the dual norm, whatever the weight.

    Args:
        penalty: Its norm terms are split.
        like: An image.
        stiffness: The curvature, per squared activity, that each quadratic term should have.

    Attributes:
        curvature: Of a separable majorizer of all the quadratic terms.
    """

    def __init__(self, penalty: Penalty, like: Tensor, stiffness: Tensor) -> None:
        self._scale = penalty.scale
        # The noise scale evens the frames out, so one number serves them all.
        in_frames = safe_ratio(stiffness, self._scale**2)
        total = in_frames.sum() / (in_frames > 0).sum()
        self._terms = [
            (strength, total / term.squared_norm_bound(like), term.operator(like), term.norm(like))
            for strength, term in penalty.norms
        ]
        # Another term, or a subclass, may join the frames.
        self._is_by_frames = all(type(term) is TotalVariation for _, term in penalty.norms)
        self.curvature = len(self._terms) * total * self._scale**2

    def advance(self, image: Tensor, multipliers: Coefficients) -> tuple[Coefficients, Tensor]:
        """Shrink `w`, and update `p`. Return it, and the Lagrangian's new gradient in the image.

        By Moreau's identity the two steps are one projection, so `w` is never formed.
        """

        def advanced(part: Part) -> tuple[Tensor, ...]:
            frames, scale = part(image), part(self._scale)
            updated, slope = [], torch.zeros_like(frames)
            olds = map(part, multipliers)
            for (strength, eta, operator, norm), old in zip(self._terms, olds, strict=True):
                updated.append(norm.project(old + operator(eta / strength * scale * frames)))
                slope = slope + strength * operator.adjoint(2 * updated[-1] - old)
            return scale * slope, *updated

        slope, *updated = framewise(advanced, image) if self._is_by_frames else advanced(whole)
        return tuple(updated), slope

    def curvature_along(self, direction: Tensor) -> Tensor:
        """Return the quadratic terms' Hessian times `direction`."""
        scaled = self._scale * direction
        parts = (eta * operator.adjoint(operator(scaled)) for _, eta, operator, _ in self._terms)
        return self._scale * sum(parts, torch.zeros_like(direction))
