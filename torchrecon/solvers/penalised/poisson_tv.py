"""Poisson-TV of Yu et al."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchrecon.errors import check_count, check_positive, check_share
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.em_updates import accelerated_em_update, em_curvature
from torchrecon.physics.study import Study
from torchrecon.regularizers.base import NormRegularizer, Regularizer
from torchrecon.regularizers.total_variation import TotalVariation
from torchrecon.solvers.penalised.base import PenalisedSolver, Weight
from torchrecon.solvers.penalised.penalty import PrimalDualState


@dataclass(frozen=True, eq=False, kw_only=True)
class PoissonTVState(PrimalDualState):
    """The denoised `u`, its copy `S` that fits the counts, and the multiplier `Z / beta`.

    The image is `u`, or with momentum its running average.
    """

    denoised: Tensor
    fitted: Tensor
    multiplier: Tensor


class PoissonTV(PenalisedSolver[PoissonTVState]):
    """Minimises `sum(mean - y log mean) + penalty(x)` over `x >= 0` by alternating directions.

    The likelihood gets a copy `S` of the image `u`, and an iteration is

        S = argmin  EM surrogate(S) + beta / 2 |S - u - Z / beta|^2
        u = argmin  penalty(u)      + beta / 2 |S - u - Z / beta|^2
        Z = Z - beta (S - u)

    Args:
        regularizer: A norm; by default `TotalVariation`.
        weight, iterations, tolerance, start: See `PenalisedSolver`.
        coupling: `beta`, as a share of the EM surrogate's curvature. It sets only the speed.
        inner_iterations: Of the denoiser, in each step.
        momentum: As in `FPPG`; 0 is the paper's.
    """

    learnable: ClassVar[Mapping[str, str]] = {"weight": "weights", "coupling": "steps"}
    regularizer_kinds = (NormRegularizer,)

    def __init__(
        self,
        regularizer: Regularizer | None = None,
        weight: Weight = 1.0,
        iterations: int = 150,
        *,
        tolerance: float = 5e-4,
        start: str = "composite",
        coupling: float = 0.1,
        inner_iterations: int = 3,
        momentum: float = 0.8,
    ) -> None:
        super().__init__(regularizer or TotalVariation(), weight, iterations, tolerance, start)
        self.coupling: Scalar = check_positive("coupling", coupling)
        self.inner_iterations = check_count("inner_iterations", inner_iterations)
        self.momentum = check_share("momentum", momentum, or_zero=True)

    def init(self, study: Study) -> PoissonTVState:
        image = self.first_image(study)
        duals, multiplier = self.penalty(study).zero_duals(image), torch.zeros_like(image)
        return PoissonTVState(
            image=image, duals=duals, denoised=image, fitted=image, multiplier=multiplier
        )

    def step(self, state: PoissonTVState, study: Study) -> PoissonTVState:
        model = study.model
        beta = self.coupling * em_curvature(model)
        gap = state.fitted - state.denoised - state.multiplier
        point = state.fitted.lerp(state.image, self.momentum)
        fitted = accelerated_em_update(model, state.fitted, point, self.momentum, beta * gap, beta)
        denoised, duals = self.penalty(study).denoise(
            fitted - state.multiplier, safe_ratio(1, beta), state.duals, self.inner_iterations
        )
        return state.advance(
            image=denoised.lerp(state.image, self.momentum),
            duals=duals,
            denoised=denoised,
            fitted=fitted,
            multiplier=state.multiplier - (fitted - denoised),
        )
