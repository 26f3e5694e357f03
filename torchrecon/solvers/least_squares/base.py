"""The least-squares data term, and the base of the solvers that minimise it."""

from typing import ClassVar

import torch
from torch import Tensor

from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.binned import EmissionModel
from torchrecon.physics.models.scales import frame_sum
from torchrecon.physics.study import Study
from torchrecon.solvers.base import S
from torchrecon.solvers.penalised.base import PenalisedSolver

# No bin is trusted as if its variance were below this share of a typical bin's.
_LEAST_VARIANCE = 0.1


class LeastSquares:
    """`sum weights * (mean - counts)^2 / 2`, with weights of 1 over the variance.

    The variance comes from a smooth fit to the scan, since the counts themselves would bias a
    low-count image. Without `weighted`, every bin of a frame gets that of a typical bin.

    Attributes:
        weights: Broadcast to the counts.
        curvature: `A^T W A 1`: the curvatures of a separable majorizer.
    """

    def __init__(self, model: EmissionModel, weighted: bool) -> None:
        trues = model.project(model.composite_image())
        variance = trues + model.background
        typical = safe_ratio(frame_sum(trues * variance), frame_sum(trues))
        variance = torch.maximum(variance, _LEAST_VARIANCE * typical) if weighted else typical
        self.weights = safe_ratio(1, variance)
        ones = torch.ones_like(model.sensitivity)
        self.curvature = model.back_project(self.weights * model.project(ones))
        self._model = model

    def residual(self, image: Tensor) -> Tensor:
        """Return the fitted less the measured counts."""
        return self._model.mean(image) - self._model.counts

    def gradient(self, residual: Tensor) -> Tensor:
        """Return the gradient at the image that has this residual."""
        return self._model.back_project(self.weights * residual)

    def value(self, residual: Tensor) -> Tensor:
        """Return the data term at the image that has this residual."""
        return (self.weights * residual.square()).sum() / 2


class LeastSquaresSolver(PenalisedSolver[S]):
    """A penalised solver whose data term is `LeastSquares`. The data may be negative."""

    accepts_precorrected: ClassVar[bool] = True
    weighted: ClassVar[bool] = False

    def data_term(self, study: Study) -> LeastSquares:
        """Return the data term for this scan."""
        model, key = study.binned_model, ("least squares", self.weighted)
        return model.constant(key, lambda: LeastSquares(model, self.weighted))

    def objective(self, state: S, study: Study) -> Tensor:
        data = self.data_term(study)
        return data.value(data.residual(state.image)) + self.penalty(study)(state.image)
