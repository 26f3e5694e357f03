"""The numbers of a solver that a network learns, and their values in each iteration."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchrecon.operators.tunable import Tunable
from torchrecon.regularizers import NormRegularizer, Regularizer, SmoothRegularizer
from torchrecon.solvers import FPPG, OSEM, Solver
from torchrecon.solvers.factors.fads import FADS
from torchrecon.solvers.kinetic.basis import BasisSolver
from torchrecon.solvers.kinetic.de import DE

KINDS = ("weights", "steps", "thresholds", "gains", "transform")


@dataclass(frozen=True)
class _Series:
    """A positive number whose first and last own values serve the iterations before and after."""

    start: float
    first: int
    last: int


class Numbers(nn.Module):
    """Each positive number is `start * exp(parameter)`. Free tensors serve all iterations.

    Args:
        solver: Whose `learnable` numbers and `learnable_tensors` these are.
        kinds: Which of them to learn.
        iterations: Those that the gradient reaches.
        shared: Whether all iterations have the same numbers.
    """

    def __init__(
        self, solver: Solver, kinds: Collection[str], iterations: range, shared: bool
    ) -> None:
        super().__init__()
        self.logs, self.tensors = nn.ParameterDict(), nn.ParameterDict()
        self._series: dict[str, _Series] = {}
        for prefix, owner in _active_parts(solver):
            for name, kind in owner.learnable.items():
                count = _useful_values(solver, owner, name, len(iterations))
                if kind in kinds and count and getattr(owner, name):
                    count, first = 1 if shared else count, iterations.start
                    series = _Series(float(getattr(owner, name)), first, first + count - 1)
                    self._series[prefix + name] = series
                    self.logs[_key(prefix + name)] = nn.Parameter(torch.zeros(count))
            for name, (kind, start) in owner.learnable_tensors().items():
                if kind in kinds and _useful_values(solver, owner, name, len(iterations)):
                    given = getattr(owner, name)
                    start = start if given is None else given
                    self.tensors[_key(prefix + name)] = nn.Parameter(start.detach().clone())

    def forward(self, iteration: int, like: Tensor) -> dict[str, Tensor]:
        """Return the arguments of `solver.replace` for one iteration, counted from 0."""
        tensors = {key.replace("/", "."): value.to(like) for key, value in self.tensors.items()}
        return tensors | self.positive(iteration, like)

    def positive(self, iteration: int, like: Tensor) -> dict[str, Tensor]:
        """Return the positive numbers of one iteration, as 0-d tensors."""
        values = {}
        for path, series in self._series.items():
            row = min(max(iteration, series.first), series.last) - series.first
            values[path] = series.start * self.logs[_key(path)][row].to(like).exp()
        return values


def _key(path: str) -> str:
    return path.replace(".", "/")  # a parameter's name may hold no dot


def _active_parts(module: nn.Module, prefix: str = "") -> Iterator[tuple[str, Tunable]]:
    """Yield the solver and its regularizers, less those that a weight of 0 switches off."""
    if isinstance(module, Tunable):
        yield prefix, module
    for name, child in module.named_children():
        if not _is_off(module) and not _is_off(child):
            yield from _active_parts(child, f"{prefix}{name}.")


def _is_off(module: nn.Module) -> bool:
    return isinstance(module, Tunable) and getattr(module, "weight", 1) == 0


def _useful_values(solver: Solver, owner: Tunable, name: str, iterations: int) -> int:
    """Return how many iterations' values of a number can change the image in their own way."""
    regularizer = getattr(solver, "regularizer", None)
    penalised = isinstance(regularizer, Regularizer) and solver.weight != 0
    terms = regularizer.terms if isinstance(regularizer, Regularizer) and penalised else ()
    # The solver's weight stands for a lone term's. Several terms each learn their own.
    if name == "weight" and regularizer is not None and (owner is solver) != (len(terms) == 1):
        return 0
    if isinstance(solver, OSEM) and name == "fwhm":
        return 1  # `finish` reads it, once
    if isinstance(solver, FADS) and name == "separation":
        return 1  # it acts only in those iterations in which the masks disagree
    has_duals = any(isinstance(term, NormRegularizer) for term in terms)
    if name == "dual_step_size" and not has_duals:
        return 0
    # Duals and kinetic coefficients are updated after the image, so the last ones are never used.
    if isinstance(solver, FPPG | DE | BasisSolver):
        smooth = isinstance(owner, SmoothRegularizer) or not has_duals
        return iterations if smooth or name in ("step_size", "coupling") else iterations - 1
    return iterations
