"""Projected Barzilai-Borwein descent with a non-monotone line search."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrecon.physics.likelihood import safe_ratio

_SUFFICIENT_DECREASE = 1e-4
_LONGEST_STEP = 1e4


def minimise_quadratic(
    start: Tensor,
    gradient: Tensor,
    hessian: Callable[[Tensor], Tensor],
    metric: Tensor,
    step: Tensor,
    iterations: int,
) -> tuple[Tensor, Tensor]:
    """Descend on a convex quadratic over `x >= 0`. Return the point, and the step to go on with.

    `gradient` is that at `start`, and `metric` a diagonal preconditioner that majorizes the
    Hessian. A step may go uphill, so long as it stays below the start. One that would not is cut
    back to the exact minimum along its direction.
    """
    point, gained = start, start.new_zeros(())
    for _ in range(iterations):
        direction = (point - step * safe_ratio(gradient, metric)).clamp_min(0) - point
        bend = hessian(direction)
        slope, curvature = (gradient * direction).sum(), (bend * direction).sum()
        accepted = slope + curvature / 2 <= gained + _SUFFICIENT_DECREASE * slope
        length = torch.where(accepted, 1, safe_ratio(-slope, curvature).clamp(0, 1))
        point, gradient = point + length * direction, gradient + length * bend
        gained = gained - length * (slope + length * curvature / 2)
        step = safe_ratio((metric * direction * direction).sum(), curvature).clamp(1, _LONGEST_STEP)
    return point, step
