"""A solver's own iterations as a trainable network."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, overload

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchrecon.errors import InputError, check_choice, check_count, check_flag
from torchrecon.kernels.heap import release_freed_memory
from torchrecon.kernels.modes import full_precision
from torchrecon.learning.block import SpaceTimeBlock
from torchrecon.learning.calling import check_block, improved
from torchrecon.learning.carrying import carried, needs_carrying
from torchrecon.learning.network_solver import NetworkSolver
from torchrecon.learning.numbers import KINDS, Numbers
from torchrecon.learning.recipes import method_of
from torchrecon.physics.models.em_updates import em_curvature, penalised_em_update
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.physics.study import Study
from torchrecon.regularizers.denoising import LAYOUTS
from torchrecon.solvers import PenalisedSolver, Result, Solver, State

T = TypeVar("T")

_PLACES = ("beside", "instead", "after", "fused")
# The pull of a fused block at the start, as a share of the EM surrogate's curvature.
_FUSION = 0.5


class Unrolled(nn.Module):
    """A fixed number of a solver's steps, with its numbers made parameters.

    `network(study)` is the image, `(frames, [slices,] rows, cols)`. Untrained, it is what the
    solver gives after as many steps, unless the block is `instead` or `fused`. Autocast applies
    to the block alone. `network([study, ...])` is a list of the images that each scan would get
    alone, and the block takes the scans of one size as one batch.

    Args:
        solver: Any solver. Its numbers are left as they are. Layers in its regularizer are trained.
        iterations: The depth.
        learn: Of `weights`, `steps` and `thresholds`, which stay positive; and, for `PatchDCT`,
            `gains` (a weight for each coefficient) and `transform` (the orthogonal basis).
        shared: Learn one value of each number, not one for each iteration.
        block: Where a `SpaceTimeBlock` goes: `beside` the regularizer, after each step; `instead`
            of the regularizer; once `after` the last step; or `fused` with each step as in
            FBSEM-Net. All iterations use the same block. Or a module of your own, see below.
        channels, layers, seed: Those of the `SpaceTimeBlock`.
        checkpointing: Keep only the states, and repeat each step in the backward pass.
        truncate: Back-propagate through only this many last iterations. The earlier ones take
            the numbers of the first of these.
        place: Where your own module goes; by default `beside`.
        layout: Of the images that your own module gets, as in `PlugAndPlay`.

    Your own module returns a better image in the shape of its input. Its `forward` takes `(x)` or
    `(x, sigma)`, as the denoiser of `PlugAndPlay` does, and may lower a voxel to a tenth at most.
    Or it takes `(image, before, model, progress)`: one scan's series in activity, that before the
    step, the scan's `PoissonModel`, and the share of the iterations done. It does its own scaling.

    Attributes:
        options: The arguments after `solver`, as plain values. `block` is the place.
        has_own_block: Whether the block is the caller's module.
        carries: Whether the block's change is also made to the solver's other iterates.
    """

    def __init__(
        self,
        solver: Solver,
        iterations: int = 8,
        *,
        learn: Sequence[str] = ("weights", "steps", "thresholds"),
        shared: bool = False,
        block: str | nn.Module | None = None,
        channels: int = 16,
        layers: int = 3,
        seed: int = 0,
        checkpointing: bool = False,
        truncate: int | None = None,
        place: str | None = None,
        layout: str = "planes",
    ) -> None:
        super().__init__()
        _check_solver(solver)
        self.iterations = check_count("iterations", iterations)
        own = None if block is None or isinstance(block, str) else check_block(block)
        self.has_own_block = own is not None
        self.layout = check_choice("layout", layout, LAYOUTS)
        if own is not None:
            place = check_choice("place", "beside" if place is None else place, _PLACES)
        elif place is not None or layout != "planes":
            raise InputError("place and layout go with a module of your own, as block=module.")
        self.place = check_choice("block", block, _PLACES) if isinstance(block, str) else place
        self.carries = self.place not in (None, "after") and needs_carrying(solver)
        self.checkpointing = check_flag("checkpointing", checkpointing)
        reach = self.iterations if truncate is None else check_count("truncate", truncate)
        self._traced = range(self.iterations)[-reach:]
        named: Any = learn if isinstance(learn, list | tuple | set | frozenset) else [learn]
        kinds = sorted({check_choice("kind to learn", kind, KINDS) for kind in named})

        self.solver = solver
        self.numbers = Numbers(self._base(), kinds, self._traced, check_flag("shared", shared))
        self.block = SpaceTimeBlock(channels, layers, seed) if isinstance(block, str) else own
        self.log_fusion = nn.Parameter(torch.zeros(())) if self.place == "fused" else None
        self.options: dict[str, Any] = {
            "iterations": self.iterations,
            "learn": kinds,
            "shared": shared,
            "block": self.place,
            "channels": check_count("channels", channels),
            "layers": check_count("layers", layers),
            "checkpointing": checkpointing,
            "truncate": None if truncate is None else reach,
        } | ({"layout": layout} if self.has_own_block else {})

    @property
    def method(self) -> dict[str, Any] | None:
        """The arguments of `solvers.create` that make the solver; None if it has no name."""
        return method_of(self.solver)

    @overload
    def forward(self, study: Study) -> Tensor: ...
    @overload
    def forward(self, study: Sequence[Study]) -> list[Tensor]: ...

    def forward(self, study: Study | Sequence[Study]) -> Tensor | list[Tensor]:
        """Return the image of a scan, or those of a list of scans."""
        studies = list(study) if isinstance(study, list | tuple) else [study]
        scans = [each for each in studies if isinstance(each, Study)]
        if not scans or len(scans) < len(studies):
            raise InputError("A network takes a Study, or a list of one or more.")
        for each in scans:
            self.solver.check(each)
        if isinstance(study, Study):
            state = self._iterate(partial(self.init, study), partial(self.step, study=study))
            return self.finish(state, study).image
        states = self._iterate(lambda: list(map(self.init, scans)), partial(self._step_all, scans))
        return [result.image for result in self._finish_all(scans, states)]

    def init(self, study: Study) -> State:
        """Return the solver's first state."""
        return _in_full_precision(self._solver_at(0, study).init, study)

    def step(self, state: State, study: Study) -> State:
        """Take the solver's step with this iteration's numbers, and apply the block."""
        return self._step_all([study], [state])[0]

    def finish(self, state: State, study: Study) -> Result:
        """Return the solver's result of a state."""
        return self._finish_all([study], [state])[0]

    def as_solver(self) -> Solver:
        """Return the network as an ordinary solver, with a `Result`, callbacks and resuming."""
        return NetworkSolver(self)

    @torch.no_grad()
    def learned_numbers(self) -> dict[str, list[float]]:
        """Return each learned weight, step and threshold, with its value in every iteration."""
        rows = [self.numbers.positive(index, torch.ones(())) for index in range(self.iterations)]
        return {name: [float(row[name]) for row in rows] for name in rows[0]}

    def _iterate(self, init: Callable[[], T], step: Callable[[T], T]) -> T:
        tracing = torch.is_grad_enabled()
        with torch.set_grad_enabled(tracing and self._traced.start == 0):
            state = init()
            for _ in range(self._traced.start):
                state = step(state)
        for _ in self._traced:
            if tracing and self.checkpointing:
                state = checkpoint(_frugally, step, state, use_reentrant=False)
            else:
                state = step(state)
        return state

    def _step_all(self, studies: Sequence[Study], states: Sequence[State]) -> list[State]:
        stepped = [
            _in_full_precision(self._solver_at(state.iteration, study).step, state, study)
            for state, study in zip(states, studies, strict=True)
        ]
        if self.block is None or self.place == "after":
            return stepped
        shown = stepped if self.log_fusion is None else states
        images = self._improved(shown, states, studies, stepped[0].iteration / self.iterations)
        return list(map(self._adopted, stepped, images, studies))

    def _adopted(self, state: State, image: Tensor, study: Study) -> State:
        """Return the state from which the solver goes on after the block gave this image."""
        if self.log_fusion is not None:
            image = _fused(state.image, image, _FUSION * self.log_fusion.exp(), study.model)
        if self.carries:
            return _in_full_precision(carried, self.solver, state, image, study)
        return replace(state, image=image)

    def _finish_all(self, studies: Sequence[Study], states: Sequence[State]) -> list[Result]:
        results = [
            _in_full_precision(self._solver_at(self.iterations - 1, study).finish, state, study)
            for state, study in zip(states, studies, strict=True)
        ]
        if self.block is None or self.place != "after":
            return results
        images = self._improved(results, states, studies, 1.0)
        return [replace(each, image=image) for each, image in zip(results, images, strict=True)]

    def _improved(
        self,
        shown: Sequence[State | Result],
        befores: Sequence[State],
        studies: Sequence[Study],
        progress: float,
    ) -> list[Tensor]:
        assert self.block is not None
        images, earlier = ([each.image for each in group] for group in (shown, befores))
        models = [study.model for study in studies]
        return improved(self.block, self.layout, images, earlier, models, progress)

    def _base(self) -> Solver:
        replaced = self.place == "instead" and isinstance(self.solver, PenalisedSolver)
        return self.solver.replace(weight=0.0) if replaced else self.solver

    def _solver_at(self, iteration: int, study: Study) -> Solver:
        return self._base().replace(**self.numbers(iteration, study.data.like))


def unroll(solver: Solver, iterations: int = 8, **options: Any) -> Unrolled:
    """Return `iterations` steps of a solver as a network. The options are those of `Unrolled`."""
    return Unrolled(solver, iterations, **options)


@full_precision
def _in_full_precision(method: Callable[..., T], *arguments: Any) -> T:
    return method(*arguments)


def _frugally(step: Callable[[T], T], state: T) -> T:
    release_freed_memory()
    return step(state)


def _fused(image: Tensor, prior: Tensor, share: Tensor, model: PoissonModel) -> Tensor:
    """Minimise the EM surrogate whose own minimum is `image`, plus a pull to `prior`."""
    pull, emissions = share * em_curvature(model), model.sensitivity * image.clamp_min(0)
    return penalised_em_update(model, prior, prior.new_zeros(()), pull, emissions)


def _check_solver(solver: object) -> None:
    if not isinstance(solver, Solver):
        raise InputError(f"unroll takes a solver, such as solvers.create('dct'), not {solver!r}.")
    if getattr(solver, "auto_weight", False):
        raise InputError("A network learns its weight, so give a number to start from, not auto.")
