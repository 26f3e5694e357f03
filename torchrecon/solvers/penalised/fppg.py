"""The fixed-point proximity gradient solver of Häggström et al."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchrecon.errors import check_choice, check_positive, check_share
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.physics.study import Study
from torchrecon.regularizers.base import Regularizer
from torchrecon.solvers.penalised.base import PenalisedSolver, Weight
from torchrecon.solvers.penalised.penalty import Penalty, PrimalDualState

# The preconditioner's floor, as a share of each frame's flat image.
_EPSILON = 0.01
# A voxel keeps this share at least. A step straight to 0 could leave counts with a mean of 0.
_LEAST_KEPT = 0.1
# Where the penalty outweighs the counts, a shorter image step buys a longer dual step.
_DAMPING = 8.0


@dataclass(frozen=True, eq=False, kw_only=True)
class FPPGState(PrimalDualState):
    """Also the iterate that takes the steps. With momentum, the image is its running average."""

    lead: Tensor


class FPPG(PenalisedSolver[FPPGState]):
    """Minimises `sum(mean - y log mean) + penalty(x)` over `x >= 0`, with any regularizer.

    With the EM preconditioner `S = max(x, epsilon) / sensitivity`, the paper's iteration is

        x' = max(x - step_size * S * (gradient + B^T c), 0)
        c' = project(c + mu * B (2 x' - x))

    which is `dual_step="scalar", momentum=0`. The defaults reach the same minimiser sooner. In
    either case a voxel falls by at most nine tenths in one step.

    Args:
        regularizer, weight, iterations, tolerance, start: See `PenalisedSolver`.
        dual_step: `scalar` is the paper's one `mu = 1 / (2 |B|^2 max S)`. `local` gives each patch
            the `mu` that its own part of `S` allows, and shortens `S` where counts are few.
        momentum: From 0 to below 1. The gradient is taken at a running average of the iterates,
            which allows steps `1 / (1 - momentum)` times as long.
        step_size: The paper's beta.
        dual_step_size: Multiplies `mu`.
    """

    learnable: ClassVar[Mapping[str, str]] = {
        "weight": "weights",
        "step_size": "steps",
        "dual_step_size": "steps",
    }

    def __init__(
        self,
        regularizer: Regularizer,
        weight: Weight = 1.0,
        iterations: int = 150,
        *,
        tolerance: float = 5e-4,
        start: str = "composite",
        dual_step: str = "local",
        momentum: float = 0.8,
        step_size: float = 1.0,
        dual_step_size: float = 1.0,
    ) -> None:
        super().__init__(regularizer, weight, iterations, tolerance, start)
        self.dual_step = check_choice("dual_step", dual_step, ("local", "scalar"))
        self.momentum = check_share("momentum", momentum, or_zero=True)
        self.step_size: Scalar = check_positive("step_size", step_size)
        self.dual_step_size: Scalar = check_positive("dual_step_size", dual_step_size)

    def init(self, study: Study) -> FPPGState:
        image = self.first_image(study)
        return FPPGState(image=image, lead=image, duals=self.penalty(study).zero_duals(image))

    def step(self, state: FPPGState, study: Study) -> FPPGState:
        penalty = self.penalty(study)
        lead, step = self._primal_step(state, study.model, penalty)
        extrapolated, local = 2 * lead - state.lead, self.dual_step == "local"
        duals = penalty.dual_step(state.duals, extrapolated, step, local, self.dual_step_size / 2)
        return state.advance(image=lead.lerp(state.image, self.momentum), lead=lead, duals=duals)

    def _primal_step(
        self, state: FPPGState, model: PoissonModel, penalty: Penalty
    ) -> tuple[Tensor, Tensor]:
        """Return the next iterate, and the step of each voxel."""
        point = state.lead.lerp(state.image, self.momentum)
        slope, curvature = penalty.majorizer(point)
        gradient = model.sensitivity - model.back_project_ratio(point) + slope + state.duals.pull

        activity = torch.maximum(point, _EPSILON * model.flat_image())
        resistance = (1 - self.momentum) * (model.sensitivity + activity * curvature)
        if self.dual_step == "local":
            resistance = resistance + _DAMPING * penalty.typical_pull
        step = self.step_size * safe_ratio(activity, resistance)
        least = _LEAST_KEPT * state.lead + model.floor
        return torch.maximum(state.lead - step * gradient, least), step
