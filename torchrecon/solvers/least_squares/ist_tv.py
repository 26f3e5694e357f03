"""Iterative shrinkage and thresholding with total variation."""

from collections.abc import Mapping
from typing import ClassVar

from torchrecon.errors import check_count, check_positive
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.study import Study
from torchrecon.regularizers.base import NormRegularizer, Regularizer
from torchrecon.regularizers.total_variation import TotalVariation
from torchrecon.solvers.least_squares.base import LeastSquaresSolver
from torchrecon.solvers.penalised.base import Weight
from torchrecon.solvers.penalised.penalty import PrimalDualState


class ISTTV(LeastSquaresSolver[PrimalDualState]):
    """Minimises the objective of `LSTV` by a gradient step and a denoising step in turn.

    Args:
        regularizer: A norm; by default `TotalVariation`.
        weight, iterations, tolerance, start: See `PenalisedSolver`.
        inner_iterations: Of the denoiser, in each step.
        step_size: Multiplies the step of the separable majorizer. It converges below 2.
    """

    learnable: ClassVar[Mapping[str, str]] = {"weight": "weights", "step_size": "steps"}
    regularizer_kinds = (NormRegularizer,)

    def __init__(
        self,
        regularizer: Regularizer | None = None,
        weight: Weight = 1.0,
        iterations: int = 300,
        *,
        tolerance: float = 2e-4,
        start: str = "composite",
        inner_iterations: int = 3,
        step_size: float = 1.5,
    ) -> None:
        super().__init__(regularizer or TotalVariation(), weight, iterations, tolerance, start)
        self.inner_iterations = check_count("inner_iterations", inner_iterations)
        self.step_size: Scalar = check_positive("step_size", step_size)

    def init(self, study: Study) -> PrimalDualState:
        image = self.first_image(study)
        return PrimalDualState(image=image, duals=self.penalty(study).zero_duals(image))

    def step(self, state: PrimalDualState, study: Study) -> PrimalDualState:
        data = self.data_term(study)
        step = safe_ratio(self.step_size, data.curvature)
        descended = state.image - step * data.gradient(data.residual(state.image))
        image, duals = self.penalty(study).denoise(
            descended, step, state.duals, self.inner_iterations
        )
        return state.advance(image=image, duals=duals)
