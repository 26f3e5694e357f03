"""Spline-initialised factor analysis of dynamic structures: Abdalah et al. 2015, Algorithm 1."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrecon.errors import check_count
from torchrecon.operators.transforms.blur import gaussian_filter
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.study import Study
from torchrecon.solvers.factors.fads import FADS
from torchrecon.solvers.factors.model import FactorModel, FactorState, tissue_curves
from torchrecon.solvers.factors.spline import Spline
from torchrecon.solvers.factors.tissue_masks import static_masks

# A multiplicative update never leaves 0, so every tissue starts with a little everywhere.
_SEED = 0.01
# The share of each mask that starts blurred, since voxels on a border hold both tissues.
_SOFT_SHARE = 0.4
_FACTOR_STEPS, _COEFFICIENT_STEPS = 50, 5


class SIFADS(FADS):
    """`FADS` from a start that the scan itself gives, so that no guess of the curves matters.

    Stage 1 takes the static mask from `labels`, or segments a reconstruction of the later views.
    Stage 2 fits B-splines and averages them in each tissue; it fits these curves to the masks,
    and then the coefficients to the curves. Both are `init`. Stage 3 is the steps of `FADS`.

    Args:
        iterations: The steps of stage 3.
        weight, separation, smoothing, threshold, tolerance: See `FADS`.
        splines, degree, spline_iterations: Those of the `Spline` fit in stage 2.
    """

    def __init__(
        self,
        iterations: int = 30,
        weight: float = 1.0,
        separation: float = 1.0,
        smoothing: float = 1.0,
        threshold: float = 0.5,
        *,
        splines: int = 5,
        degree: int = 2,
        spline_iterations: int = 10,
        tolerance: float = 0.0,
    ) -> None:
        super().__init__(iterations, weight, separation, smoothing, threshold, tolerance=tolerance)
        self.splines = check_count("splines", splines)
        self.degree = check_count("degree", degree, minimum=0)
        self.spline_iterations = check_count("spline_iterations", spline_iterations)

    def init(self, study: Study) -> FactorState:
        self.check(study)
        model, static = FactorModel(study), static_masks(study)
        state = self._from_splines(study, static)
        factors, _ = self._update_factors(state, model, state.projections, _FACTOR_STEPS)
        state = replace(state, factors=factors)
        for _ in range(_COEFFICIENT_STEPS):
            coefficients, _ = self._update_coefficients(state, model, static)
            state = self._state(study, coefficients, factors)
        return state

    def _from_splines(self, study: Study, static: Tensor) -> FactorState:
        """Return the masks as coefficients, and the spline fit's mean in each as its factor."""
        spline = Spline(splines=self.splines, degree=self.degree).replace(weight=self.weight)
        fit = spline.init(study)
        for _ in range(self.spline_iterations):
            fit = spline.step(fit, study)
        steady = fit.image.mean(0)
        steady = safe_ratio(steady, steady.amax())
        # What lies outside the tissues may be body or air, so it takes the shape that was fitted.
        rest = steady * static[-1]
        rest = rest * safe_ratio(rest.sum(), rest.square().sum())
        shapes = torch.cat([static[:-1].to(rest), rest[None]])
        factors = tissue_curves(fit.coefficients, fit.factors, shapes)
        soft = torch.lerp(shapes, gaussian_filter(shapes, 2.0, (1.0, 1.0, 1.0)), _SOFT_SHARE)
        coefficients = soft * (study.model.sensitivity > 0) + _SEED * steady
        return self._state(study, coefficients, factors + _SEED * factors.mean())

    def _segment(self, state: FactorState, curves: Tensor) -> Tensor:
        """Return the dynamic masks as labels; where several hold, the largest coefficient wins."""
        share, tissue = state.coefficients[:-1].max(0)
        return torch.where(share >= self.threshold, tissue + 1, 0)
