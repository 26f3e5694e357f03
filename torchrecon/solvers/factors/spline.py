"""Dynamic SPECT on fixed B-splines: Abdalah et al. 2015, Algorithm 2."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor

from torchrecon.errors import check_count, check_positive
from torchrecon.geometry.grid import constant_array
from torchrecon.kernels.modes import untraced
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.likelihood import summed_deviance
from torchrecon.physics.study import Study
from torchrecon.solvers.base import Solver
from torchrecon.solvers.factors.model import (
    FactorModel,
    FactorState,
    check_dynamic,
    series,
    tissue_curves,
)
from torchrecon.solvers.factors.penalties import (
    LEAST_SHARE,
    balanced_weights,
    penalised_em,
    spatial_variation,
)
from torchrecon.solvers.factors.tissue_masks import check_labels, mask_notices, static_masks
from torchrecon.solvers.result import Result


class FactorSolver(Solver[FactorState]):
    """What the factor methods share: their checks, their data term and their results."""

    def check(self, study: Study) -> None:
        super().check(study)
        check_dynamic(study, type(self).__name__)
        check_labels(study)

    def objective(self, state: FactorState, study: Study) -> Tensor:
        """Return the Poisson data term. The penalties change at each step, and are left out."""
        model = FactorModel(study)
        return summed_deviance(model.mean(state.projections, state.factors), model.counts)

    def finish(self, state: FactorState, study: Study) -> Result:
        curves = tissue_curves(state.coefficients, state.factors, static_masks(study)[:-1])
        return Result(
            image=state.image,
            labels=self._segment(state, curves),
            maps={"coefficients": state.coefficients},
            curves={"factors": state.factors, "tissues": curves},
            notices=mask_notices(study),
        )

    def _segment(self, state: FactorState, curves: Tensor) -> Tensor:
        """Give each voxel the tissue whose curve is nearest to its own, or 0 if zero is nearer."""
        products = torch.tensordot(curves @ state.factors.T, state.coefficients, dims=1)
        nearness, tissue = (products - curves.square().sum(1).view(-1, 1, 1, 1) / 2).max(0)
        return torch.where(nearness > 0, tissue + 1, 0)

    def _state(self, study: Study, coefficients: Tensor, factors: Tensor) -> FactorState:
        return FactorState(
            image=series(coefficients, factors),
            coefficients=coefficients,
            factors=factors,
            projections=study.projector(coefficients),
            weights=factors.new_full((len(self.learnable),), LEAST_SHARE),
        )


class Spline(FactorSolver):
    """Each voxel's curve is a positive sum of fixed B-splines.

    It minimises `deviance(C) + weight * TV(C)` over the coefficient volumes `C >= 0`. The total
    variation joins only neighbours within one tissue of the static mask.

    Args:
        iterations: The number of EM steps.
        splines: The number of B-splines. Their knots are even in the root of time.
        degree: Their degree; at most `splines - 1` is used.
        weight: Of the total variation, without a unit.
        tolerance: See `Solver`.
    """

    learnable: ClassVar[Mapping[str, str]] = {"weight": "weights"}

    def __init__(
        self,
        iterations: int = 60,
        splines: int = 6,
        degree: int = 2,
        weight: float = 1.0,
        *,
        tolerance: float = 0.0,
    ) -> None:
        super().__init__(iterations, tolerance)
        self.splines = check_count("splines", splines)
        self.degree = check_count("degree", degree, minimum=0)
        self.weight: Scalar = check_positive("weight", weight, or_zero=True)

    def init(self, study: Study) -> FactorState:
        self.check(study)
        flat = study.model.flat_image()
        factors = flat.amax() * spline_basis(study, self.splines, self.degree)
        return self._state(study, (flat > 0).to(flat).repeat(self.splines, 1, 1, 1), factors)

    def step(self, state: FactorState, study: Study) -> FactorState:
        model, factors = FactorModel(study), state.factors
        tissue = static_masks(study).byte().max(0, keepdim=True).indices
        smooth = spatial_variation(state.coefficients, model.coefficient_scale(factors), tissue)
        sensitivity = model.emission.constant(
            ("spline sensitivity", self.splines, self.degree),
            lambda: model.to_coefficients(model.gain, factors),
        )
        ratio = model.to_coefficients(model.ratio(state.projections, factors), factors)
        penalty = smooth.times(self.weight * state.weights[0])
        coefficients = penalised_em(state.coefficients, ratio, sensitivity, penalty)
        projections = model.project(coefficients)
        mean = model.mean(projections, factors)
        return state.advance(
            image=series(coefficients, factors),
            coefficients=coefficients,
            projections=projections,
            weights=balanced_weights(mean, model.counts, smooth.value[None]),
        )


@untraced
def spline_basis(study: Study, count: int, degree: int) -> Tensor:
    """Return `(count, frames)` B-splines that sum to 1, with more knots where a bolus passes."""
    degree = min(degree, count - 1)
    time = constant_array(
        "time", study.frame_start + study.frame_duration / 2 - study.frame_start[0]
    )
    knots = np.linspace(0, 1, count - degree + 1) ** 2
    return b_splines(time / time.max(), knots, degree).to(study.counts)


@untraced
def b_splines(places: np.ndarray, knots: np.ndarray, degree: int) -> Tensor:
    """Return the `len(knots) + degree - 1` B-splines at some places, as `(splines, places)`."""
    basis = BSpline.design_matrix(places, np.pad(knots, degree, mode="edge"), degree)
    return torch.from_numpy(basis.toarray().T.copy())
