"""Bounded Levenberg-Marquardt, for many small problems at once."""

from collections.abc import Callable

import torch
from torch import Tensor

Linearisation = Callable[[Tensor, Tensor], Tensor]


def levenberg_marquardt(
    linearise: Linearisation,
    start: Tensor,
    lower: Tensor,
    upper: Tensor,
    *,
    iterations: int = 200,
    tolerance: float = 1e-6,
) -> tuple[Tensor, Tensor, Tensor]:
    """Minimise each problem's sum of squares within the bounds, from `start`, `(problems, P)`.

    `linearise(x, which)` returns, for the problems `which`, the Jacobian's P rows and then the
    residual, as `(len(which), P + 1, samples)`. A problem leaves the batch once a step changes
    its cost by less than `tolerance` of it. Returns the solutions, costs and which converged.
    """

    def products(x: Tensor, which: Tensor) -> Tensor:
        rows = linearise(x, which)
        return rows @ rows.mT

    which = torch.arange(len(start), device=start.device)
    x, gram = start, products(start, which)
    solution, costs = start.clone(), gram[:, -1, -1].clone()
    converged = torch.ones_like(which, dtype=torch.bool)
    damping = torch.full_like(costs, 1e-3)
    for _ in range(iterations):
        hessian, gradient, cost = gram[:, :-1, :-1], gram[:, :-1, -1], gram[:, -1, -1]
        pinned = ((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0))
        trial = (x - _damped_step(hessian, gradient, damping, ~pinned)).clamp(lower, upper)
        move = trial - x
        promised = -(move * (2 * gradient + (hessian * move[:, None]).sum(2))).sum(1)
        trial_gram = products(trial, which)
        gained = cost - trial_gram[:, -1, -1]

        better = gained > 0
        x = torch.where(better[:, None], trial, x)
        gram = torch.where(better[:, None, None], trial_gram, gram)
        trust = (gained / promised).nan_to_num(0).clamp(0, 1)
        damping = damping * torch.where(better, (1 - (2 * trust - 1) ** 3).clamp_min(0.1), 5)
        solution[which], costs[which] = x, gram[:, -1, -1]

        settled = torch.maximum(gained.abs(), promised.abs()) <= tolerance * cost
        going = (~settled & (move.abs().amax(1) > 1e-10)).nonzero()[:, 0]
        which, x, gram, damping = which[going], x[going], gram[going], damping[going]
        if not len(which):
            break
    converged[which] = False
    return solution, costs, converged


def _damped_step(hessian: Tensor, gradient: Tensor, damping: Tensor, free: Tensor) -> Tensor:
    """Solve `(H + damping diag H) step = gradient` for the free parameters."""
    diagonal = hessian.diagonal(dim1=1, dim2=2)
    floor = 1e-9 * diagonal.amax(1, keepdim=True) + torch.finfo(diagonal.dtype).tiny
    # With problems along the last axis, elimination is a few long vector operations: several
    # times as fast as LAPACK, which takes the tiny matrices one by one.
    system = torch.cat([hessian, gradient[..., None]], 2).permute(1, 2, 0).contiguous()
    system *= free.T[:, None]
    ridge = damping.clamp_min(1e-12)[:, None] * (diagonal + floor) + ~free
    system.diagonal(dim1=0, dim2=1).add_(ridge)
    for pivot in range(len(system)):
        row = system[pivot, pivot:] / system[pivot, pivot]
        system[:, pivot:] -= system[:, pivot, None] * row
        system[pivot, pivot:] = row
    return system[:, -1].T
