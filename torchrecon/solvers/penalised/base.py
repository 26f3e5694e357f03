"""What every solver with a regularizer shares: its weight, its start and its objective."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar, Literal

from torch import Tensor

from torchrecon.errors import InputError, check_choice, check_positive
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.study import Study
from torchrecon.regularizers.base import NormRegularizer, Regularizer, SmoothRegularizer
from torchrecon.solvers.base import Callback, S, Solver
from torchrecon.solvers.penalised.penalty import Penalty
from torchrecon.solvers.penalised.starts import STARTS
from torchrecon.solvers.penalised.weight_search import search_weight
from torchrecon.solvers.result import Record, Result

Weight = float | Literal["auto"]


class PenalisedSolver(Solver[S]):
    """Minimises a data term plus `weight * sum_i gain_i * R_i(scale * x)` over `x >= 0`.

    `scale` is `PoissonModel.penalty_scale`, so the weight has no unit, and 1 is a fair start.

    Args:
        regularizer: The sum of the `R_i`.
        weight: A number, or `"auto"` to choose it from held-out counts before the run.
        iterations, tolerance: See `Solver`.
        start: `composite` (all frames together, scaled to each), `flat` or `fbp`.

    Attributes:
        auto_weight: Whether `weight="auto"` was asked for. The search starts from `weight`.
    """

    learnable: ClassVar[Mapping[str, str]] = {"weight": "weights"}
    record_every: ClassVar[int] = 10
    regularizer_kinds: ClassVar[tuple[type[Regularizer], ...]] = (
        NormRegularizer,
        SmoothRegularizer,
    )
    keeps_a_guide: ClassVar[bool] = False
    """Whether it serves a term's `looks_again_after`."""
    skip_air: bool = False
    """Whether it holds a volume at 0 outside `PoissonModel.body`."""

    def __init__(
        self,
        regularizer: Regularizer,
        weight: Weight,
        iterations: int,
        tolerance: float,
        start: str = "composite",
    ) -> None:
        super().__init__(iterations, tolerance)
        self.auto_weight = weight == "auto"
        if isinstance(weight, str) and not self.auto_weight:
            raise InputError(f"weight must be a number or auto, not {weight!r}.")
        self.weight: Scalar = (
            1.0 if self.auto_weight else check_positive("weight", weight, or_zero=True)
        )
        self.start = check_choice("start", start, STARTS)
        for term in getattr(regularizer, "terms", [regularizer]):
            if not isinstance(term, self.regularizer_kinds):
                kinds = " or a ".join(kind.__name__ for kind in self.regularizer_kinds)
                raise InputError(
                    f"{type(self).__name__} needs a {kinds}, not {type(term).__name__}."
                )
            if term.looks_again_after and not self.keeps_a_guide:
                raise InputError(f"{type(self).__name__} cannot rematch. Use SplitBregman.")
        self.regularizer = regularizer

    @property
    def uses_anatomy(self) -> bool:
        return bool(self.weight > 0) and any(term.uses_anatomy for term in self.regularizer.terms)

    def check(self, study: Study) -> None:
        super().check(study)
        for term in self.regularizer.terms:
            term.check(study)

    def penalty(self, study: Study) -> Penalty:
        """Return the regularizer, weighted and scaled for this scan."""
        return Penalty(self.regularizer, self.weight, study.model, self.support(study))

    def first_image(self, study: Study) -> Tensor:
        """Return the image that `start` names."""
        image, support = STARTS[self.start](study), self.support(study)
        return image if support is None else image * support

    def support(self, study: Study) -> Tensor | None:
        """Return the voxels outside which the image is held at 0, if it is."""
        return study.model.body if self.skip_air else None

    def objective(self, state: S, study: Study) -> Tensor:
        return study.model.deviance(state.image) + self.penalty(study)(state.image)

    def forward(
        self,
        study: Study,
        *,
        callbacks: Sequence[Callback] = (),
        state: S | None = None,
        history: Sequence[Record] = (),
    ) -> Result:
        if not self.auto_weight:
            return super().forward(study, callbacks=callbacks, state=state, history=history)
        fixed = self.replace(auto_weight=False)
        search, notices = search_weight(fixed, float(self.weight), study)
        chosen = fixed.replace(weight=search.weight)
        result = chosen(study, callbacks=callbacks, state=state, history=history)
        return replace(result, weight_search=search, notices=(*result.notices, *notices))
