"""Hand a block's image on to solvers whose next step starts from something else than the image."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrecon.learning.block import LEAST_KEPT
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.poisson import mixed
from torchrecon.physics.study import Study
from torchrecon.solvers import FPPG, KEM, PWLS, PoissonTV, Solver, SplitBregman, State
from torchrecon.solvers.factors.spline import FactorSolver

# From this momentum on, a step is taken mostly at the image, and so follows the block as it is.
_ENOUGH_MOMENTUM = 0.8


def needs_carrying(solver: Solver) -> bool:
    """Tell whether the solver's next step would lose a change that is made to the image alone."""
    if isinstance(solver, FPPG | SplitBregman | PoissonTV):
        return solver.momentum < _ENOUGH_MOMENTUM
    return isinstance(solver, KEM | PWLS | FactorSolver)


def carried(solver: Solver, state: Any, image: Tensor, study: Study) -> State:
    """Return the state with this image, and with its other iterates moved by as much."""
    change = image - state.image
    if isinstance(solver, PWLS):
        return replace(state, image=image, ahead=state.ahead + change)
    if isinstance(solver, FactorSolver):
        overlaps = (state.factors @ state.factors.sum(0)).view(-1, 1, 1, 1)
        moved = _moved(state.coefficients, safe_ratio(mixed(state.factors, change), overlaps))
        return replace(state, image=image, coefficients=moved, projections=study.projector(moved))
    names = ["coefficients"] if isinstance(solver, KEM) else ["lead"]
    names = ["fitted", "denoised"] if isinstance(solver, PoissonTV) else names
    return replace(state, image=image, **{n: _moved(getattr(state, n), change) for n in names})


def _moved(iterate: Tensor, change: Tensor) -> Tensor:
    return torch.maximum(iterate + change, LEAST_KEPT * iterate)
