"""The fixed-point proximity gradient solver of Häggström et al."""

from collections.abc import Mapping
from typing import ClassVar

import torch

from torchrecon.errors import check_choice, check_positive
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.study import Study
from torchrecon.regularizers.base import Regularizer
from torchrecon.solvers.penalised import PenalisedSolver, Weight
from torchrecon.solvers.penalty import PrimalDualState

# The preconditioner's floor, as a share of each frame's flat image.
_EPSILON = 0.01
# A voxel keeps this share at least. A step straight to 0 could leave counts with a mean of 0.
_LEAST_KEPT = 0.1
# Where the penalty outweighs the counts, a shorter image step buys a longer dual step.
_DAMPING = 5.0


class FPPG(PenalisedSolver[PrimalDualState]):
    """Minimises `sum(mean - y log mean) + penalty(x)` over `x >= 0`, with any regularizer.

    With the EM preconditioner `S = max(x, epsilon) / sensitivity`, an iteration is

        x' = max(x - step_size * S * (gradient + B^T c), 0)
        c' = project(c + mu * B (2 x' - x))

    Args:
        regularizer, weight, iterations, tolerance, start: See `PenalisedSolver`.
        dual_step: `scalar` is the paper's one `mu = 1 / (2 |B|^2 max S)`. `local` gives each patch
            the `mu` that its own part of `S` allows, and reaches the same minimiser sooner.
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
        iterations: int = 200,
        *,
        tolerance: float = 2e-4,
        start: str = "composite",
        dual_step: str = "local",
        step_size: float = 1.0,
        dual_step_size: float = 1.0,
    ) -> None:
        super().__init__(regularizer, weight, iterations, tolerance, start)
        self.dual_step = check_choice("dual_step", dual_step, ("local", "scalar"))
        self.step_size: Scalar = check_positive("step_size", step_size)
        self.dual_step_size: Scalar = check_positive("dual_step_size", dual_step_size)

    def init(self, study: Study) -> PrimalDualState:
        return self.penalty(study).first_state(self.first_image(study))

    def step(self, state: PrimalDualState, study: Study) -> PrimalDualState:
        model, penalty, image = study.model, self.penalty(study), state.image
        slope, curvature = penalty.majorizer(image)
        gradient = model.sensitivity - model.back_project_ratio(image) + slope + state.duals.pull

        activity = torch.maximum(image, _EPSILON * model.flat_image())
        resistance = model.sensitivity + activity * curvature
        if self.dual_step == "local":
            resistance = resistance + _DAMPING * penalty.typical_pull
        step = self.step_size * safe_ratio(activity, resistance)
        updated = torch.maximum(image - step * gradient, _LEAST_KEPT * image + model.floor)

        beside = 2 * step / self.dual_step_size
        duals = penalty.dual_step(
            state.duals, 2 * updated - image, beside, self.dual_step == "local"
        )
        return state.advance(image=updated, duals=duals)
