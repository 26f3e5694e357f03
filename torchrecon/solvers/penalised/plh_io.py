"""Penalised likelihood by incremental optimisation transfer."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.errors import check_count
from torchrecon.physics.models.em_updates import expected_emissions, penalised_em_update
from torchrecon.physics.study import Study
from torchrecon.regularizers.base import Regularizer, SmoothRegularizer
from torchrecon.regularizers.potentials import Hyperbolic
from torchrecon.solvers.penalised.base import PenalisedSolver, Weight
from torchrecon.solvers.state import State


@dataclass(frozen=True, eq=False, kw_only=True)
class IncrementalState(State):
    """An image, and for each subset the counts that its last E-step gave each voxel."""

    emissions: tuple[Tensor, ...]


class PLHIO(PenalisedSolver[IncrementalState]):
    """Minimises `sum(mean - y log mean) + penalty(x)` over `x >= 0` (after Ahn et al. 2006).

    It keeps an EM surrogate for each subset of views, renews one at a time, and minimises their
    sum with the penalty's majorizer. Unlike OSEM, it converges.

    Args:
        regularizer: Smooth; by default `Hyperbolic`.
        weight, iterations, tolerance, start: See `PenalisedSolver`.
        subsets: Groups of evenly spread views.
    """

    regularizer_kinds = (SmoothRegularizer,)

    def __init__(
        self,
        regularizer: Regularizer | None = None,
        weight: Weight = 1.0,
        iterations: int = 100,
        *,
        tolerance: float = 2e-4,
        start: str = "composite",
        subsets: int = 4,
    ) -> None:
        super().__init__(regularizer or Hyperbolic(), weight, iterations, tolerance, start)
        self.subsets = check_count("subsets", subsets)

    def init(self, study: Study) -> IncrementalState:
        image = self.first_image(study)
        subsets = study.model.subsets(self.subsets)
        return IncrementalState(
            image=image, emissions=tuple(expected_emissions(each, image) for each in subsets)
        )

    def step(self, state: IncrementalState, study: Study) -> IncrementalState:
        penalty, image, emissions = self.penalty(study), state.image, list(state.emissions)
        for index, subset in enumerate(study.model.subsets(self.subsets)):
            emissions[index] = expected_emissions(subset, image)
            total = torch.stack(emissions).sum(0)
            image = penalised_em_update(study.model, image, *penalty.majorizer(image), total)
        return state.advance(image=image, emissions=tuple(emissions))
