"""The Poisson likelihood, and the divisions and roots that its solvers share."""

import torch
from torch import Tensor

# A mean below this many counts is treated as this many, so that no ratio or logarithm overflows.
SMALLEST_MEAN = 1e-10
NEGLIGIBLE = 1e-12
# Temporary results of this many bins stay in the processor's cache.
_BINS_AT_ONCE = 2**17


def safe_ratio(numerator: Tensor | float, denominator: Tensor, smallest: float = 0.0) -> Tensor:
    """Return the ratio where `denominator > smallest` and 0 elsewhere, with finite gradients."""
    usable = denominator > smallest
    return numerator / torch.where(usable, denominator, torch.inf)


def safe_root(values: Tensor) -> Tensor:
    """Return the square root, with a finite gradient at 0."""
    return torch.where(values > 0, values, 1).sqrt() * (values > 0)


def poisson_deviance(mean: Tensor, counts: Tensor) -> Tensor:
    """Return `mean - counts + counts * log(counts / mean)` for each bin.

    This is the negative log-likelihood less its value at a perfect fit, or half the deviance:
    it is never negative, averages about 1/2 at the truth, and stays finite at zero.
    """
    measured = torch.where(counts > 0, counts, 1)
    return mean - counts + counts * (measured / mean.clamp_min(SMALLEST_MEAN)).log()


def summed_deviance(mean: Tensor, counts: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return the sum of `poisson_deviance` over all bins, added up in `dtype`."""
    mean, counts = torch.broadcast_tensors(mean, counts)
    size = _BINS_AT_ONCE if mean.is_cpu and not mean.requires_grad else max(mean.numel(), 1)
    pieces = zip(mean.flatten().split(size), counts.flatten().split(size), strict=True)
    return torch.stack([poisson_deviance(*each).sum(dtype=dtype) for each in pieces]).sum()


def positive_root(quadratic: Tensor, linear: Tensor, constant: Tensor) -> Tensor:
    """Return the root `x >= 0` of `quadratic * x^2 + linear * x - constant = 0`.

    `quadratic` and `constant` must not be negative. It minimises an EM surrogate plus a parabola.
    Each sign of `linear` takes the form of the root that does not cancel.
    """
    discriminant = linear.square() + 4 * quadratic * constant
    spread = linear.abs() + safe_root(discriminant)
    rising = linear > 0
    return safe_ratio(
        torch.where(rising, 2 * constant, spread), torch.where(rising, spread, 2 * quadratic)
    )


def em_correction(ratio: Tensor, sensitivity: Tensor, power: float | Tensor = 1.0) -> Tensor:
    """Return EM's factor `(ratio / sensitivity)^power`, and 1 where nothing is seen."""
    correction = torch.where(sensitivity > 0, safe_ratio(ratio, sensitivity), 1)
    if isinstance(power, Tensor) or power != 1:
        return correction.clamp_min(NEGLIGIBLE) ** power
    return correction
