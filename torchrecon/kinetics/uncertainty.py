"""Standard errors, by carrying the noise of each frame through the linearised fit.

The textbook's formula takes the regressors for exact and the weights for right. Here a curve's
noise also reaches the fit through its own area, as in Logan's plot, and so does that of a
reference region and the error of a fitted k2'.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.kinetics.noise import noise_level, unit_variance
from torchrecon.kinetics.regression import Regression, combined, dot, symmetric

Derive = Callable[[Tensor], dict[str, Tensor]]

_FAR = 10.0  # standard errors from a bound, where it no longer matters


@dataclass(frozen=True, eq=False)
class ReferenceNoise:
    """How a fitted curve depends on its reference: `level reference + amount carried(reference)`.

    Attributes:
        variance: Of the reference, `(frames, 1)`.
        carried_back: The adjoint of `carried`, which is an integral or a convolution.
    """

    variance: Tensor
    level: Tensor
    amount: Tensor
    carried_back: Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Linearised:
    """A fit near its solution. Arrays are `(frames, count)`, or `(frames, 1)` if shared.

    Attributes:
        regression: Of the fitted curve's derivatives by the coefficients, under the fit's weights.
        misfit: The curves less their fit. It must be finite.
        weights: Those of all frames, before t* too: one over their noise, up to a factor.
        own_area: A matrix, and the amount of its product with the curve that the fit holds.
        shared: How the fitted curve changes with a last coefficient that was not fitted to this
            curve, and that coefficient's standard error.
        room: How far each coefficient is from its nearer bound, if they have bounds.
    """

    regression: Regression
    misfit: Tensor
    weights: Tensor
    own_area: tuple[Tensor, Tensor] | None = None
    reference: ReferenceNoise | None = None
    shared: tuple[Tensor, float] | None = None
    room: Tensor | None = None


@torch.no_grad()
def standard_errors(fit: Linearised, coefficients: Tensor, derive: Derive) -> dict[str, Tensor]:
    """Return the error of each parameter that `derive` makes of `coefficients`, `(size, count)`.

    It is NaN where no frame is left over to show the noise, or where the data cannot tell.
    """
    covariance, regression = _covariance(fit), fit.regression
    if fit.room is not None:
        covariance = _confined(covariance, fit.room)
    size = len(regression.columns)
    spare = (regression.weights > 0).sum(0) > (~regression.idle).sum(0)
    errors = {}
    for name, slopes in _slopes(derive, coefficients).items():
        variance = ((covariance * slopes).sum(1) * slopes).sum(0)
        known = spare & ~((slopes[:size] != 0) & regression.idle).any(0) & variance.isfinite()
        errors[name] = torch.where(known, variance.clamp_min(0).sqrt(), torch.nan)
    return errors


def _covariance(fit: Linearised) -> Tensor:
    by_misfit = [combined(fit.regression.weighted, row) for row in fit.regression.inverse]
    by_curve = by_misfit
    if fit.own_area is not None:
        area, amount = fit.own_area
        by_curve = [(area.T @ gain).mul_(-amount).add_(gain) for gain in by_misfit]
    used = fit.weights * (fit.regression.weights > 0)
    variance = noise_level(used, fit.misfit, _expected_squares(fit, by_curve))
    variance *= unit_variance(fit.weights)
    if (reference := fit.reference) is None:
        covariance = _products(by_curve, variance)
    else:
        # The misfit holds the reference's noise too.
        own = variance.addcmul_(reference.variance, -reference.level.square()).clamp_min_(0)
        by_reference = [
            (reference.level * gain).addcmul_(reference.carried_back(gain), reference.amount)
            for gain in by_misfit
        ]
        covariance = _products(by_curve, own) + _products(by_reference, reference.variance)
    if fit.shared is None:
        return covariance
    direction, error = fit.shared
    moves = [-dot(gain, direction) for gain in by_misfit]
    shift = error * torch.stack([*moves, torch.ones_like(moves[0])])
    return torch.nn.functional.pad(covariance, (0, 0, 0, 1, 0, 1)) + shift * shift[:, None]


def _confined(covariance: Tensor, room: Tensor) -> Tensor:
    """Take out the scatter that the bounds cut off, and with it that of the other coefficients."""
    for index, distance in enumerate(room):
        variance = covariance[index, index]
        z = (distance / variance.sqrt()).nan_to_num(_FAR).clamp(max=_FAR)
        inside, density = torch.special.ndtr(z), (-z * z / 2).exp() / (2 * torch.pi) ** 0.5
        kept = (z * z + 1) * inside + z * density - (z * inside + density).square()
        cut = torch.where(variance > 0, (1 - kept) / variance, 0)
        covariance = covariance - cut * covariance[index] * covariance[index, :, None]
    return covariance


def _expected_squares(fit: Linearised, gains: list[Tensor]) -> Tensor:
    """Return the mean square of each frame's misfit, if the weights were one over the noise."""
    variance, columns = unit_variance(fit.weights), fit.regression.columns
    expected, shared = variance, [variance * gain for gain in gains]
    if fit.own_area is not None:
        area, amount = fit.own_area
        expected = variance.addcmul(variance * area.diagonal()[:, None], -2 * amount)
        expected.addcmul_(area.square() @ variance, amount.square())
        shared = [each.addcmul_(area @ each, -amount) for each in shared]
    for column, each, row in zip(columns, shared, _products(gains, variance), strict=True):
        expected = expected.addcmul(column, combined(columns, row).sub_(each, alpha=2))
    return expected


def _products(gains: list[Tensor], variance: Tensor) -> Tensor:
    """Return the covariance, `(size, size, count)`, of sums of independent frames."""
    return symmetric(len(gains), lambda i, j: dot(variance, gains[i] * gains[j]))


def _slopes(derive: Derive, coefficients: Tensor) -> dict[str, Tensor]:
    """Return each parameter's derivatives, `(size, count)`, by differences.

    They cost less than autograd here, and work in every mode of torch.
    """
    steps = 1e-7 * (coefficients.abs() + 1e-4)
    moves = torch.eye(len(steps) + 1, dtype=steps.dtype)[1:, :, None] * steps[:, None]
    values = derive(coefficients[:, None] + moves)
    return {name: (each[1:] - each[0]) / steps for name, each in values.items()}
