"""EM with split Bregman penalties: space-time TV, and the nonlocal method of Xie et al."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchrecon.errors import check_positive
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.study import Study
from torchrecon.regularizers.base import Regularizer
from torchrecon.solvers.penalised import PenalisedSolver, Weight
from torchrecon.solvers.splitting import Splitting
from torchrecon.solvers.state import State


@dataclass(frozen=True, eq=False, kw_only=True)
class SplitState(State):
    """An image, and a multiplier for each norm term of its penalty."""

    multipliers: tuple[Tensor, ...]


class SplitBregman(PenalisedSolver[SplitState]):
    """Minimises `sum(mean - y log mean) + penalty(x)` over `x >= 0`, with any regularizer.

    Each norm `|B x|` gets a copy `w` of `B x` and a multiplier `b`, and an iteration is

        w = shrink(B x + b),  b = b + B x - w
        x = argmin  EM surrogate(x) + smooth terms(x) + eta / 2 |B x - w + b|^2

    The last line has a parabola for each voxel in place of the penalties, so it is a closed-form
    root. With `NonlocalLowRank() + TotalVariation()` this is the method of Xie et al.

    Args:
        regularizer, weight, iterations, tolerance, start: See `PenalisedSolver`.
        coupling: `eta |B|^2`, as a share of the EM surrogate's curvature. It sets only the speed.
    """

    learnable: ClassVar[Mapping[str, str]] = {"weight": "weights", "coupling": "steps"}

    def __init__(
        self,
        regularizer: Regularizer,
        weight: Weight = 1.0,
        iterations: int = 200,
        *,
        tolerance: float = 2e-4,
        start: str = "composite",
        coupling: float = 0.5,
    ) -> None:
        super().__init__(regularizer, weight, iterations, tolerance, start)
        self.coupling: Scalar = check_positive("coupling", coupling)

    def init(self, study: Study) -> SplitState:
        image = self.first_image(study)
        return SplitState(image=image, multipliers=self.penalty(study).zero_duals(image).values)

    def step(self, state: SplitState, study: Study) -> SplitState:
        model, penalty = study.model, self.penalty(study)
        splitting = Splitting(penalty, state.image, self.coupling * model.em_curvature())
        multipliers, split_slope = splitting.advance(state.image, state.multipliers)
        slope, curvature = penalty.majorizer(state.image)
        image = model.penalised_em_update(
            state.image, slope + split_slope, curvature + splitting.curvature
        )
        return state.advance(image=image, multipliers=multipliers)
