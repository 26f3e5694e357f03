"""The factor model of a slowly turning camera: `series = sum_j factor_j(t) * coefficients_j`."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.physics.likelihood import SMALLEST_MEAN, safe_ratio
from torchrecon.physics.spect import frame_of_view
from torchrecon.physics.study import Study
from torchrecon.solvers.state import State


@dataclass(frozen=True, eq=False, kw_only=True)
class FactorState(State):
    """An iterate of the factor model.

    Attributes:
        coefficients: `(J, slices, rows, cols)`.
        factors: `(J, frames)`. Their product with the coefficients is activity.
        projections: The camera's view of each coefficient volume, `(J, views, rows, bins)`.
        weights: The adaptive share of each penalty's full weight.
    """

    coefficients: Tensor
    factors: Tensor
    projections: Tensor
    weights: Tensor


class FactorModel:
    """`mean_v = gain_v * sum_j factors[j, frame of v] * (A coefficients_j)_v + background_v`.

    Only the J coefficient volumes are ever projected, and never the series.
    """

    def __init__(self, study: Study) -> None:
        self.emission = study.binned_model
        self.counts, self.gain = study.binned_model.counts[0], study.binned_model.gain[0]
        self.frames = len(study.frame_start)
        self.frame = self.emission.constant(
            "frame of view", lambda: frame_of_view(study).to(study.counts.device)
        )

    def project(self, coefficients: Tensor) -> Tensor:
        """Return the projections of the coefficient volumes."""
        return self.emission.projector(coefficients)

    def mean(self, projections: Tensor, factors: Tensor) -> Tensor:
        """Return the expected counts, `(views, rows, bins)`."""
        unit = factors.T[self.frame, None] @ projections.flatten(2).transpose(0, 1)
        return torch.addcmul(self.emission.background[0], self.gain, unit.view_as(self.gain))

    def ratio(self, projections: Tensor, factors: Tensor) -> Tensor:
        """Return `gain * counts / mean`, which both EM updates back-project."""
        return self.gain * self.counts / self.mean(projections, factors).clamp_min(SMALLEST_MEAN)

    def to_coefficients(self, data: Tensor, factors: Tensor) -> Tensor:
        """Back-project data to the coefficient volumes, for fixed factors."""
        return self.emission.projector.adjoint(factors[:, self.frame, None, None] * data)

    def to_factors(self, data: Tensor, projections: Tensor) -> Tensor:
        """Back-project data to the factors, for fixed coefficients."""
        by_view = (data.flatten(1)[:, None] @ projections.flatten(2).permute(1, 2, 0))[:, 0]
        return data.new_zeros(self.frames, len(projections)).index_add(0, self.frame, by_view).T

    def coefficient_scale(self, factors: Tensor) -> Tensor:
        """Return 1 over the noise of a typical voxel of each coefficient volume, `(J, 1, 1, 1)`."""
        scaled = self.emission.noise_scale().flatten() * factors
        return _root_mean(scaled**2).view(-1, 1, 1, 1)

    def factor_scale(self, projections: Tensor, factors: Tensor) -> Tensor:
        """Return 1 over the noise of a typical frame of each factor, `(J, 1)`."""
        # The mean count over time stands in for that of each view, which may be near 0.
        steady = self.mean(projections, factors.mean(1, keepdim=True).expand_as(factors))
        unit = self.gain.detach().amax()
        information = self.to_factors(
            safe_ratio(1, steady, SMALLEST_MEAN), (self.gain / unit * projections) ** 2
        )
        return unit * _root_mean(information)


def check_dynamic(study: Study, method: str) -> None:
    """Refuse a study that is not dynamic SPECT."""
    if study.modality != "spect":
        raise InputError(f"{method} is for dynamic SPECT, but the scan is PET. Use dct or osem.")
    if len(study.frame_start) < 2:
        raise InputError(
            f"{method} is for dynamic SPECT, but the scan is static. Give view_start and "
            "view_duration, one a view in s, or use osem."
        )


def series(coefficients: Tensor, factors: Tensor) -> Tensor:
    """Return the activity in each frame, `(frames, slices, rows, cols)`."""
    return torch.tensordot(factors.T, coefficients, dims=1)


def tissue_curves(coefficients: Tensor, factors: Tensor, masks: Tensor) -> Tensor:
    """Return the mean of the series within each mask, `(masks, frames)`."""
    weights = masks.flatten(1).to(coefficients)
    return safe_ratio(weights, weights.sum(1, keepdim=True)) @ coefficients.flatten(1).T @ factors


def _root_mean(squares: Tensor) -> Tensor:
    return squares.mean(1, keepdim=True).clamp_min(1e-20).sqrt()
