"""LS-TV of Yu et al., and its weighted form TV-AL."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchrecon.errors import check_count, check_flag, check_positive
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.scales import frame_sum
from torchrecon.physics.study import Study
from torchrecon.regularizers.base import NormRegularizer, Regularizer
from torchrecon.regularizers.total_variation import TotalVariation
from torchrecon.solvers.least_squares.barzilai_borwein import minimise_quadratic
from torchrecon.solvers.least_squares.base import LeastSquaresSolver
from torchrecon.solvers.penalised.base import Weight
from torchrecon.solvers.penalised.splitting import SplitState, Splitting


@dataclass(frozen=True, eq=False, kw_only=True)
class LSTVState(SplitState):
    """Also the Barzilai-Borwein step, and the multiplier of `A u = b`, back-projected."""

    step: Tensor
    data_multiplier: Tensor


class LSTV(LeastSquaresSolver[LSTVState]):
    """Minimises `|mean - y|^2 / (2 variance) + penalty(x)` over `x >= 0` by alternating directions.

    The variance is one number a frame. With a copy `w` of `D u` and its multiplier `b`:

        w = shrink(D u + b),  b = b + D u - w
        u = argmin  data term(u) + beta / 2 |D u - w + b|^2,  by Barzilai-Borwein steps

    Args:
        regularizer: A norm; by default `TotalVariation`.
        weight, iterations, tolerance, start: See `PenalisedSolver`.
        constrained: Also keep a multiplier for the data, as the paper does. That minimises the
            penalty subject to `mean = y`: run to the end, it fits the noise.
        coupling: `beta |D|^2`, as a share of the data term's curvature. It sets only the speed.
        inner_iterations: Barzilai-Borwein steps in each iteration.
    """

    learnable: ClassVar[Mapping[str, str]] = {"weight": "weights", "coupling": "steps"}
    regularizer_kinds = (NormRegularizer,)
    record_every = 5

    def __init__(
        self,
        regularizer: Regularizer | None = None,
        weight: Weight = 1.0,
        iterations: int = 60,
        *,
        tolerance: float = 1e-3,
        start: str = "composite",
        constrained: bool = False,
        coupling: float = 0.1,
        inner_iterations: int = 3,
    ) -> None:
        super().__init__(regularizer or TotalVariation(), weight, iterations, tolerance, start)
        self.constrained = check_flag("constrained", constrained)
        self.coupling: Scalar = check_positive("coupling", coupling)
        self.inner_iterations = check_count("inner_iterations", inner_iterations)

    def init(self, study: Study) -> LSTVState:
        image = self.first_image(study)
        return LSTVState(
            image=image,
            multipliers=self.penalty(study).zero_duals(image).values,
            step=image.new_ones(()),
            data_multiplier=torch.zeros_like(image),
        )

    def step(self, state: LSTVState, study: Study) -> LSTVState:
        model, data = study.binned_model, self.data_term(study)
        composite = model.composite_image()
        typical = safe_ratio(frame_sum(composite * data.curvature), frame_sum(composite))
        splitting = Splitting(self.penalty(study), state.image, self.coupling * typical)
        multipliers, slope = splitting.advance(state.image, state.multipliers)

        data_slope = data.gradient(data.residual(state.image))
        data_multiplier = state.data_multiplier + self.constrained * data_slope
        image, step = minimise_quadratic(
            state.image,
            gradient=data_slope + data_multiplier + slope,
            hessian=lambda d: data.gradient(model.project(d)) + splitting.curvature_along(d),
            metric=(data.curvature + splitting.curvature) * (data.curvature > 0),
            step=state.step,
            iterations=self.inner_iterations,
        )
        return state.advance(
            image=image, multipliers=multipliers, step=step, data_multiplier=data_multiplier
        )


class TVAL(LSTV):
    """TV by augmented Lagrangian (Li et al. 2013): `LSTV` with each bin's own variance."""

    weighted = True
