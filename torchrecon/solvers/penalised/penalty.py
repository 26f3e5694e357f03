"""A regularizer as a solver sees it: weighted, scaled to one scan, and in units of activity."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrecon.kernels.modes import is_transformed
from torchrecon.operators.cache import Same
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.models.body import occupied_box
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.regularizers.base import NormRegularizer, Regularizer, SmoothRegularizer
from torchrecon.solvers.state import State


@dataclass(frozen=True, eq=False, kw_only=True)
class Duals:
    """The dual variables of a penalty's norm terms.

    Attributes:
        values: One for each term, within the unit ball of its dual norm.
        pull: The subgradient that they stand for, shaped like the image.
    """

    values: tuple[Tensor, ...]
    pull: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class PrimalDualState(State):
    """An image and the dual variables of its penalty."""

    duals: Duals


class Penalty:
    """`weight * sum_i gain_i * R_i(scale * x)`, where `scale` has a number for each frame.

    Attributes:
        support: The voxels outside which the solver holds the image at 0, if it does.
        box: Around the support; empty without one.
        norms, smooth: The terms of each kind, with `weight * gain_i * R_i.weight`.
        typical_pull: About the size of the norm terms' subgradient, in each frame.
    """

    def __init__(
        self,
        regularizer: Regularizer,
        weight: Scalar,
        model: PoissonModel,
        support: Tensor | None = None,
    ) -> None:
        self.scale, self.support = model.penalty_scale(), support
        self.box: tuple[slice, ...] = ()
        if support is not None:
            self.box = model.constant(("box", Same(support)), lambda: occupied_box(support))
        given = regularizer.terms if weight > 0 else ()
        confined = (term if support is None else term.within(support) for term in given)
        adapted = [term.adapted(model) for term in confined]
        like = model.composite_image()
        terms = [(weight * term.weight * term.gain(like), term) for term in adapted]
        self.norms = [(each, term) for each, term in terms if isinstance(term, NormRegularizer)]
        self.smooth = [(each, term) for each, term in terms if isinstance(term, SmoothRegularizer)]

        shares = (term.weight for term in adapted if isinstance(term, NormRegularizer))
        self.typical_pull = weight * sum(shares) * self.scale

    def __call__(self, image: Tensor) -> Tensor:
        terms: list[tuple[Scalar, Regularizer]] = [*self.norms, *self.smooth]
        scaled = self.scale * image
        return sum((strength * term.value(scaled) for strength, term in terms), image.new_zeros(()))

    def majorizer(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient of the smooth terms, and their separable curvature."""
        gradient = curvature = image.new_zeros(())
        for strength, term in self.smooth:
            slope, bend = term.majorizer(self.scale * image)
            gradient = gradient + strength * self.scale * slope
            curvature = curvature + strength * self.scale**2 * bend
        return gradient, curvature

    def zero_duals(self, image: Tensor, compact: bool = False) -> Duals:
        """Return the duals to start from. `compact` ones are for `dual_step` alone."""
        makers = (term.compact_zero_dual if compact else term.zero_dual for _, term in self.norms)
        return Duals(values=tuple(make(image) for make in makers), pull=torch.zeros_like(image))

    def begin_overwriting(self, duals: Duals) -> Duals:
        """Switch to steps that write over the large duals, and return a copy of those for them.

        Made before a pass, the copy is not held beside both its original and a step's workspace.
        """
        if torch.is_grad_enabled() or is_transformed():
            return duals
        values = list(duals.values)
        for index, (strength, term) in enumerate(self.norms):
            if (in_place := term.overwriting(duals.pull)) is not term:
                self.norms[index], values[index] = (strength, in_place), values[index].clone()
        return replace(duals, values=tuple(values))

    def dual_step(
        self,
        duals: Duals,
        image: Tensor,
        primal_step: Tensor,
        local: bool = True,
        length: Scalar = 1.0,
    ) -> Duals:
        """Take a projected ascent step `s`, with `||sqrt(s) B sqrt(primal_step)||^2 <= length`."""
        values, pulls = [], []
        for (strength, term), dual in zip(self.norms, duals.values, strict=True):
            scale = strength * self.scale
            size = term.dual_step_size((scale * scale * primal_step).expand_as(image), local)
            value, pull = term.dual_step(dual, scale * image, size * (length / len(self.norms)))
            values.append(value)
            pulls.append(scale * pull)
        return Duals(values=tuple(values), pull=sum(pulls[1:], pulls[0])) if pulls else duals

    def denoise(
        self, image: Tensor, step: Tensor, duals: Duals, iterations: int
    ) -> tuple[Tensor, Duals]:
        """Approach the `x >= 0` that minimises `|x - image|^2 / (2 step)` plus the norm terms.

        This is projected ascent on the dual. A few iterations do, since the duals carry over.
        """
        for _ in range(iterations):
            estimate = (image - step * duals.pull).clamp_min(0)
            duals = self.dual_step(duals, estimate, step, length=1.7)  # stable below 2
        return (image - step * duals.pull).clamp_min(0), duals
