"""A solver's own iterations as a trainable network."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchrecon.errors import InputError, check_choice, check_count, check_flag
from torchrecon.kernels.heap import release_freed_memory
from torchrecon.kernels.modes import full_precision
from torchrecon.learning.block import SpaceTimeBlock
from torchrecon.learning.numbers import KINDS, Numbers
from torchrecon.learning.recipes import method_of
from torchrecon.physics.models.em_updates import em_curvature, penalised_em_update
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.physics.study import Study
from torchrecon.solvers import PenalisedSolver, Result, Solver, State

T = TypeVar("T")

_PLACES = ("beside", "instead", "after", "fused")
# The pull of a fused block at the start, as a share of the EM surrogate's curvature.
_FUSION = 0.5


class Unrolled(nn.Module):
    """A fixed number of a solver's steps, with its numbers made parameters.

    `network(study)` is the image, `(frames, [slices,] rows, cols)`. Untrained, it is what the
    solver gives after as many steps, unless the block is `instead` or `fused`. Autocast applies
    to the block alone.

    Args:
        solver: Any solver. It is left as it is.
        iterations: The depth.
        learn: Of `weights`, `steps` and `thresholds`, which stay positive; and, for `PatchDCT`,
            `gains` (a weight for each coefficient) and `transform` (the orthogonal basis).
        shared: Learn one value of each number, not one for each iteration.
        block: Where a `SpaceTimeBlock` goes: `beside` the regularizer, after each step; `instead`
            of the regularizer; once `after` the last step; or `fused` with each step as in
            FBSEM-Net. All iterations use the same block.
        channels, layers, seed: Those of the block.
        checkpointing: Keep only the states, and repeat each step in the backward pass.
        truncate: Back-propagate through only this many last iterations. The earlier ones take
            the numbers of the first of these.

    Attributes:
        options: The arguments after `solver`, as plain values.
    """

    def __init__(
        self,
        solver: Solver,
        iterations: int = 8,
        *,
        learn: Sequence[str] = ("weights", "steps", "thresholds"),
        shared: bool = False,
        block: str | None = None,
        channels: int = 16,
        layers: int = 3,
        seed: int = 0,
        checkpointing: bool = False,
        truncate: int | None = None,
    ) -> None:
        super().__init__()
        _check_solver(solver)
        self.iterations = check_count("iterations", iterations)
        self.place = None if block is None else check_choice("block", block, _PLACES)
        self.checkpointing = check_flag("checkpointing", checkpointing)
        reach = self.iterations if truncate is None else check_count("truncate", truncate)
        self._traced = range(self.iterations)[-reach:]
        named: Any = learn if isinstance(learn, list | tuple | set | frozenset) else [learn]
        kinds = sorted({check_choice("kind to learn", kind, KINDS) for kind in named})

        self.solver = solver
        self.numbers = Numbers(self._base(), kinds, self._traced, check_flag("shared", shared))
        self.block = None if block is None else SpaceTimeBlock(channels, layers, seed)
        self.log_fusion = nn.Parameter(torch.zeros(())) if block == "fused" else None
        self.options: dict[str, Any] = {
            "iterations": self.iterations,
            "learn": kinds,
            "shared": shared,
            "block": block,
            "channels": check_count("channels", channels),
            "layers": check_count("layers", layers),
            "checkpointing": checkpointing,
            "truncate": None if truncate is None else reach,
        }

    @property
    def method(self) -> dict[str, Any] | None:
        """The arguments of `solvers.create` that make the solver; None if it has no name."""
        return method_of(self.solver)

    def forward(self, study: Study) -> Tensor:
        """Return the image."""
        self.solver.check(study)
        tracing = torch.is_grad_enabled()
        with torch.set_grad_enabled(tracing and self._traced.start == 0):
            state = self.init(study)
            for _ in range(self._traced.start):
                state = self.step(state, study)
        for _ in self._traced:
            if tracing and self.checkpointing:
                state = checkpoint(self._frugal_step, state, study, use_reentrant=False)
            else:
                state = self.step(state, study)
        return self.finish(state, study).image

    def init(self, study: Study) -> State:
        """Return the solver's first state."""
        return _in_full_precision(self._solver_at(0, study).init, study)

    def step(self, state: State, study: Study) -> State:
        """Take the solver's step with this iteration's numbers, and apply the block."""
        stepped = _in_full_precision(self._solver_at(state.iteration, study).step, state, study)
        if self.block is None or self.place == "after":
            return stepped
        progress = stepped.iteration / self.iterations
        if self.log_fusion is None:
            image = self.block(stepped.image, state.image, study.model, progress)
        else:
            prior = self.block(state.image, state.image, study.model, progress)
            image = _fused(stepped.image, prior, _FUSION * self.log_fusion.exp(), study.model)
        return replace(stepped, image=image)

    def finish(self, state: State, study: Study) -> Result:
        """Return the solver's result of a state."""
        result = _in_full_precision(
            self._solver_at(self.iterations - 1, study).finish, state, study
        )
        if self.block is None or self.place != "after":
            return result
        return replace(result, image=self.block(result.image, state.image, study.model, 1.0))

    def as_solver(self) -> Solver:
        """Return the network as an ordinary solver, with a `Result`, callbacks and resuming."""
        return _NetworkSolver(self)

    @torch.no_grad()
    def learned_numbers(self) -> dict[str, list[float]]:
        """Return each learned weight, step and threshold, with its value in every iteration."""
        rows = [self.numbers.positive(index, torch.ones(())) for index in range(self.iterations)]
        return {name: [float(row[name]) for row in rows] for name in rows[0]}

    def _frugal_step(self, state: State, study: Study) -> State:
        release_freed_memory()
        return self.step(state, study)

    def _base(self) -> Solver:
        replaced = self.place == "instead" and isinstance(self.solver, PenalisedSolver)
        return self.solver.replace(weight=0.0) if replaced else self.solver

    def _solver_at(self, iteration: int, study: Study) -> Solver:
        return self._base().replace(**self.numbers(iteration, study.data.like))


def unroll(solver: Solver, iterations: int = 8, **options: Any) -> Unrolled:
    """Return `iterations` steps of a solver as a network. The options are those of `Unrolled`."""
    return Unrolled(solver, iterations, **options)


class _NetworkSolver(Solver[State]):
    def __init__(self, network: Unrolled) -> None:
        super().__init__(network.iterations)
        self.network = network

    @property
    def accepts_precorrected(self) -> bool:  # type: ignore[override]
        return self.network.solver.accepts_precorrected

    @property
    def ignores(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.network.solver.ignores

    @property
    def uses_anatomy(self) -> bool:
        return self.network._base().uses_anatomy

    def check(self, study: Study) -> None:
        self.network.solver.check(study)

    def init(self, study: Study) -> State:
        return self.network.init(study)

    def step(self, state: State, study: Study) -> State:
        return self.network.step(state, study)

    def objective(self, state: State, study: Study) -> Tensor:
        return self.network.solver.objective(state, study)

    def finish(self, state: State, study: Study) -> Result:
        return self.network.finish(state, study)


@full_precision
def _in_full_precision(method: Callable[..., T], *arguments: Any) -> T:
    return method(*arguments)


def _fused(image: Tensor, prior: Tensor, share: Tensor, model: PoissonModel) -> Tensor:
    """Minimise the EM surrogate whose own minimum is `image`, plus a pull to `prior`."""
    pull, emissions = share * em_curvature(model), model.sensitivity * image.clamp_min(0)
    return penalised_em_update(model, prior, prior.new_zeros(()), pull, emissions)


def _check_solver(solver: object) -> None:
    if not isinstance(solver, Solver):
        raise InputError(f"unroll takes a solver, such as solvers.create('dct'), not {solver!r}.")
    if getattr(solver, "auto_weight", False):
        raise InputError("A network learns its weight, so give a number to start from, not auto.")
