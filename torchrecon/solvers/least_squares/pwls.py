"""Penalised weighted least squares."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchrecon.errors import check_positive
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.study import Study
from torchrecon.regularizers.base import Regularizer, SmoothRegularizer
from torchrecon.regularizers.potentials import Quadratic
from torchrecon.solvers.least_squares.base import LeastSquaresSolver
from torchrecon.solvers.penalised.base import Weight
from torchrecon.solvers.state import State


@dataclass(frozen=True, eq=False, kw_only=True)
class MomentumState(State):
    """Also the point where the next gradient is taken, and the steps since the last restart."""

    ahead: Tensor
    run: Tensor


class PWLS(LeastSquaresSolver[MomentumState]):
    """Minimises `sum (mean - y)^2 / (2 variance) + penalty(x)` over `x >= 0` (Fessler 1994).

    Each iteration is a separable majorizer's step with Nesterov's momentum, which restarts
    whenever it points uphill.

    Args:
        regularizer: Smooth; by default `Quadratic`.
        weight, iterations, tolerance, start: See `PenalisedSolver`.
        step_size: Multiplies the step.
    """

    learnable: ClassVar[Mapping[str, str]] = {"weight": "weights", "step_size": "steps"}
    regularizer_kinds = (SmoothRegularizer,)
    weighted = True

    def __init__(
        self,
        regularizer: Regularizer | None = None,
        weight: Weight = 1.0,
        iterations: int = 100,
        *,
        tolerance: float = 2e-4,
        start: str = "composite",
        step_size: float = 1.0,
    ) -> None:
        super().__init__(regularizer or Quadratic(), weight, iterations, tolerance, start)
        self.step_size: Scalar = check_positive("step_size", step_size)

    def init(self, study: Study) -> MomentumState:
        image = self.first_image(study)
        return MomentumState(image=image, ahead=image, run=image.new_zeros(()))

    def step(self, state: MomentumState, study: Study) -> MomentumState:
        data = self.data_term(study)
        slope, curvature = self.penalty(study).majorizer(state.ahead)
        gradient = data.gradient(data.residual(state.ahead)) + slope
        step = self.step_size * safe_ratio(data.curvature > 0, data.curvature + curvature)
        image = (state.ahead - step * gradient).clamp_min(0)

        move = image - state.image
        run = (state.run + 1).masked_fill((gradient * move).sum() > 0, 0)
        return state.advance(image=image, ahead=image + run / (run + 3) * move, run=run)
