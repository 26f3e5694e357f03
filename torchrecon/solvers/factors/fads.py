"""Factor analysis of dynamic structures: Abdalah et al. 2015, Algorithm 3."""

from collections.abc import Mapping
from typing import ClassVar

import torch
from torch import Tensor

from torchrecon.errors import check_positive, check_share
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.study import Study
from torchrecon.solvers.factors.model import FactorModel, FactorState, series
from torchrecon.solvers.factors.penalties import (
    balanced_weights,
    overlap,
    penalised_em,
    spatial_variation,
    temporal_variation,
)
from torchrecon.solvers.factors.spline import FactorSolver, spline_basis
from torchrecon.solvers.factors.tissue_masks import (
    UNCERTAIN,
    combined_masks,
    dynamic_masks,
    static_masks,
)

# A factor step needs no projection, so it costs a small part of a coefficient step.
_FACTOR_STEPS = 8


class FADS(FactorSolver):
    """Estimate a curve for each tissue together with its coefficient volume.

    It minimises `deviance(C, f) + separation * overlap(C) + weight * TV(C) + smoothing * TV(f)`
    over `C, f >= 0`, by turns. There is a factor for each tissue of the static mask, and a last
    one for the voxels outside it. The overlap counts where the static and the dynamic mask
    disagree, and `TV(C)` joins neighbours of one class of their combination. Each weight adapts
    between a hundredth of its value and its value. The start is uniform, with B-splines as curves.

    Args:
        iterations: The number of turns.
        weight: Of the masked total variation. No weight has a unit.
        separation: Of the overlap of tissues.
        smoothing: Of the total variation of the factors in time.
        threshold: The share of its typical coefficient from which a voxel belongs to a tissue.
        tolerance: See `Solver`.
    """

    learnable: ClassVar[Mapping[str, str]] = dict.fromkeys(
        ("weight", "separation", "smoothing"), "weights"
    )

    def __init__(
        self,
        iterations: int = 60,
        weight: float = 1.0,
        separation: float = 0.1,
        smoothing: float = 3.0,
        threshold: float = 0.5,
        *,
        tolerance: float = 0.0,
    ) -> None:
        super().__init__(iterations, tolerance)
        self.weight: Scalar = check_positive("weight", weight, or_zero=True)
        self.separation: Scalar = check_positive("separation", separation, or_zero=True)
        self.smoothing: Scalar = check_positive("smoothing", smoothing, or_zero=True)
        self.threshold = check_share("threshold", threshold)

    def init(self, study: Study) -> FactorState:
        self.check(study)
        flat, count = study.model.flat_image(), len(static_masks(study))
        # A factor that is 0 in a frame would stay so.
        factors = flat.amax() * (0.9 * spline_basis(study, count, 2) + 0.1 / count)
        return self._state(study, (flat > 0).to(flat).repeat(count, 1, 1, 1), factors)

    def step(self, state: FactorState, study: Study) -> FactorState:
        model, static = FactorModel(study), static_masks(study)
        coefficients, spatial = self._update_coefficients(state, model, static)
        projections = model.project(coefficients)
        factors, temporal = self._update_factors(state, model, projections)
        # The model fixes only the product, so each tissue's coefficients are brought back to 1.
        level = _level(coefficients, static)
        coefficients, projections = coefficients / level, projections / level
        factors = factors * level.view(-1, 1)
        penalties = torch.stack([*spatial, temporal])
        return state.advance(
            image=series(coefficients, factors),
            coefficients=coefficients,
            factors=factors,
            projections=projections,
            weights=balanced_weights(model.mean(projections, factors), model.counts, penalties),
        )

    def _update_coefficients(
        self, state: FactorState, model: FactorModel, static: Tensor
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """Return the next coefficients, and the values of the two spatial penalties."""
        coefficients, factors = state.coefficients, state.factors
        masks = combined_masks(static, dynamic_masks(coefficients, self.threshold))
        scale = model.coefficient_scale(factors)
        mixed = overlap(coefficients, scale, masks == UNCERTAIN)
        rough = spatial_variation(coefficients, scale, masks)
        penalty = mixed.times(self.separation * state.weights[0])
        penalty += rough.times(self.weight * state.weights[1])
        ratio = model.to_coefficients(model.ratio(state.projections, factors), factors)
        sensitivity = model.to_coefficients(model.gain, factors)
        return penalised_em(coefficients, ratio, sensitivity, penalty), (mixed.value, rough.value)

    def _update_factors(
        self,
        state: FactorState,
        model: FactorModel,
        projections: Tensor,
        steps: int = _FACTOR_STEPS,
    ) -> tuple[Tensor, Tensor]:
        """Return the next factors, and the value of the temporal penalty."""
        factors = state.factors
        scale = model.factor_scale(projections, factors)
        sensitivity = model.to_factors(model.gain, projections)
        for _ in range(steps):
            rough = temporal_variation(factors, scale)
            ratio = model.to_factors(model.ratio(projections, factors), projections)
            penalty = rough.times(self.smoothing * state.weights[2])
            factors = penalised_em(factors, ratio, sensitivity, penalty)
        return factors, rough.value


def _level(coefficients: Tensor, masks: Tensor) -> Tensor:
    """Return each volume's typical value in its mask: the mean, weighted by the value itself."""
    # Labels that fill the volume leave the last mask empty.
    inside = coefficients * (masks | ~masks.any((1, 2, 3), keepdim=True))
    level = safe_ratio(inside.square().sum((1, 2, 3)), inside.sum((1, 2, 3)))
    return torch.where(level > 0, level, 1).view(-1, 1, 1, 1)
