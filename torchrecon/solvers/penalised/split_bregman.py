"""EM with split Bregman penalties: space-time TV, and the nonlocal method of Xie et al."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from torchrecon.errors import check_flag, check_positive, check_share
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.models.em_updates import accelerated_em_update, em_curvature
from torchrecon.physics.study import Study
from torchrecon.regularizers.base import Regularizer
from torchrecon.solvers.penalised.base import PenalisedSolver, Weight
from torchrecon.solvers.penalised.penalty import Penalty
from torchrecon.solvers.penalised.splitting import SplitState, Splitting
from torchrecon.solvers.result import Record


@dataclass(frozen=True, eq=False, kw_only=True)
class SplitBregmanState(SplitState):
    """Also the iterate that takes the steps. With momentum, the image is its running average.

    `guide` is the image that terms look at again, where one asks to.
    """

    lead: Tensor
    guide: Tensor | None = None


class SplitBregman(PenalisedSolver[SplitBregmanState]):
    """Minimises `sum(mean - y log mean) + penalty(x)` over `x >= 0`, with any regularizer.

    Each norm `|B x|` gets a copy `w` of `B x` and a multiplier `b`, and an iteration is

        w = shrink(B x + b),  b = b + B x - w
        x = argmin  EM surrogate(x) + smooth terms(x) + eta / 2 |B x - w + b|^2

    The last line has a parabola for each voxel in place of the penalties, so it is a closed-form
    root. With `NonlocalLowRank() + TotalVariation()` this is the method of Xie et al.

    Args:
        regularizer, weight, iterations, tolerance, start: See `PenalisedSolver`.
        coupling: `eta |B|^2`, as a share of the EM surrogate's curvature. It sets only the speed.
        momentum: As in `FPPG`; 0 is the paper's.
        skip_air: As in `FPPG`.
    """

    learnable: ClassVar[Mapping[str, str]] = {"weight": "weights", "coupling": "steps"}
    first_released: ClassVar[Mapping[str, Any]] = {"skip_air": False}
    keeps_a_guide = True

    def __init__(
        self,
        regularizer: Regularizer,
        weight: Weight = 1.0,
        iterations: int = 150,
        *,
        tolerance: float = 5e-4,
        start: str = "composite",
        coupling: float = 0.2,
        momentum: float = 0.8,
        skip_air: bool = True,
    ) -> None:
        super().__init__(regularizer, weight, iterations, tolerance, start)
        self.coupling: Scalar = check_positive("coupling", coupling)
        self.momentum = check_share("momentum", momentum, or_zero=True)
        self.skip_air = check_flag("skip_air", skip_air)

    def init(self, study: Study) -> SplitBregmanState:
        image = self.first_image(study)
        multipliers = self.penalty(study).zero_duals(image).values
        guide = image if self._guide_iteration else None
        return SplitBregmanState(image=image, lead=image, multipliers=multipliers, guide=guide)

    def step(self, state: SplitBregmanState, study: Study) -> SplitBregmanState:
        model, penalty = study.model, self._guided_penalty(state, study)
        splitting = Splitting(penalty, state.lead, self.coupling * em_curvature(model))
        multipliers, split_slope = splitting.advance(state.lead, state.multipliers)

        point = state.lead.lerp(state.image, self.momentum)
        slope, curvature = penalty.majorizer(point)
        slope = slope + split_slope
        curvature = (1 - self.momentum) * curvature + splitting.curvature
        del split_slope  # as large as the series
        lead = accelerated_em_update(
            model, state.lead, point, self.momentum, slope, curvature, penalty.box
        )
        lead = lead if penalty.support is None else lead * penalty.support
        image = lead.lerp(state.image, self.momentum)
        guide = image.detach() if state.iteration + 1 == self._guide_iteration else state.guide
        return state.advance(image=image, lead=lead, multipliers=multipliers, guide=guide)

    def objective(self, state: SplitBregmanState, study: Study) -> Tensor:
        return study.model.deviance(state.image) + self._guided_penalty(state, study)(state.image)

    def _converged(self, records: Sequence[Record], updates: int) -> bool:
        # Until the terms have looked again, it is another objective that the image settles on.
        is_final = all(each.iteration > self._guide_iteration for each in records[-2:])
        return is_final and super()._converged(records, updates)

    @property
    def _guide_iteration(self) -> int:
        """After how many iterations the terms look again; 0 if none does."""
        return min(filter(None, (t.looks_again_after for t in self.regularizer.terms)), default=0)

    def _guided_penalty(self, state: SplitBregmanState, study: Study) -> Penalty:
        if state.guide is None or state.iteration < self._guide_iteration:
            return self.penalty(study)
        first, *others = (
            term.looking_at(state.guide) if term.looks_again_after else term
            for term in self.regularizer.terms
        )
        return self.replace(regularizer=sum(others, first)).penalty(study)
