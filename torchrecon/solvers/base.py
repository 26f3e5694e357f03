"""The solver interface, and the one loop that runs every solver."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from torchrecon.errors import InputError, check_count, check_positive
from torchrecon.kernels.modes import evaluating, full_precision
from torchrecon.operators.tunable import Tunable
from torchrecon.physics.study import Study
from torchrecon.solvers.result import Progress, Record, Result
from torchrecon.solvers.state import State

S = TypeVar("S", bound=State)
Callback = Callable[[Progress], None]

_ANATOMY_UNUSED = (
    "The scan has an anatomical image, which this method does not use. "
    "The methods bowsher, kem and nonlocal do."
)


class Solver(Tunable, ABC, Generic[S]):
    """An iterative reconstruction. `solver(study)` runs it and returns a `Result`.

    A subclass writes `init` and `step`. Both are differentiable and change none of their inputs,
    so the same two methods make an unrolled network.

    Args:
        iterations: The most steps to take.
        tolerance: Stop once an iteration changes the image and the objective by less than this
            share of their size; 0 never stops early.
    """

    accepts_precorrected: ClassVar[bool] = False
    """Whether the data may be negative, as they may for least squares but not for Poisson."""
    ignores: ClassVar[tuple[str, ...]] = ()
    """The corrections of `Study.applied` that it does not make, though the scan has them."""
    record_every: ClassVar[int] = 1
    """The objective costs a projection, so long runs record it only this often."""

    recipe: Mapping[str, Any] | None = None
    """The name and options that `create` made this solver from, if it did."""

    def __init__(self, iterations: int, tolerance: float = 0.0) -> None:
        super().__init__()
        self.iterations = check_count("iterations", iterations)
        self.tolerance = check_positive("tolerance", tolerance, or_zero=True)

    @property
    def uses_anatomy(self) -> bool:
        """Whether it follows a scan's `anatomy`. If not, a run on such a scan gives a notice."""
        return False

    @abstractmethod
    def init(self, study: Study) -> S:
        """Return the state before the first step."""

    @abstractmethod
    def step(self, state: S, study: Study) -> S:
        """Return the state one iteration later."""

    def objective(self, state: S, study: Study) -> Tensor:
        """Return the value that the solver minimises; by default the Poisson data term."""
        return study.model.deviance(state.image)

    def updates(self, study: Study) -> int:
        """Return how many steps an iteration stands for. `tolerance` holds for each."""
        return 1

    def finish(self, state: S, study: Study) -> Result:
        """Return the result of a state: its image, after any post-filter, and any other maps."""
        return Result(image=state.image)

    @full_precision
    def forward(
        self,
        study: Study,
        *,
        callbacks: Sequence[Callback] = (),
        state: S | None = None,
        history: Sequence[Record] = (),
    ) -> Result:
        """Run without gradients and in eval mode, until `iterations` or `tolerance` is reached.

        Each callback is called after every iteration. Given the `state` and `history` of an
        earlier run, it goes on from there, and ends where an unbroken run would have.
        """
        self.check(study)
        with torch.no_grad(), evaluating(self):
            started = time.perf_counter() - (history[-1].seconds if history else 0.0)
            state = self.init(study) if state is None else state
            records, updates = tuple(history), self.updates(study)
            if records and not self._is_recorded(records[-1].iteration, updates):
                # It marks an earlier limit. An unbroken run would not judge convergence by it.
                records = records[:-1] if state.iteration < self.iterations else records
            while state.iteration < self.iterations and not self._converged(records, updates):
                # The step gets the only reference, so that it can free what it has replaced.
                before, handed, state = state.image, [state], None
                state = self.step(handed.pop(), study)
                self._refuse_nan(state)
                recorded = self._is_recorded(state.iteration, updates)
                if recorded:
                    change = _relative_change(state.image, before)
                    objective = float(self.objective(state, study))
                    seconds = time.perf_counter() - started
                    records += (Record(state.iteration, seconds, change, objective),)
                for callback in callbacks:
                    callback(Progress(state, self.iterations, records, recorded))
            result = replace(self.finish(state, study), motion=study.motion)
        converged = self._converged(records, updates)
        applied = study.applied | dict.fromkeys(self.ignores, "not applied")
        if study.anatomy is not None and not self.uses_anatomy:
            result = replace(result, notices=(*result.notices, _ANATOMY_UNUSED))
        return replace(result, history=records, converged=converged, state=state, applied=applied)

    def check(self, study: Study) -> None:
        """Refuse a study that this solver cannot reconstruct, before any work is done."""
        if not self.accepts_precorrected and study.precorrected and (study.counts < 0).any():
            raise InputError(
                f"counts has negative values, but {type(self).__name__} assumes Poisson counts. "
                "Use a least-squares method (pwls, ls_tv, tv_al, ist_tv) or fbp."
            )

    def _is_recorded(self, iteration: int, updates: int) -> bool:
        every = self.record_every if updates == 1 else -(-self.record_every // 2)
        return iteration in (1, self.iterations) or iteration % every == 0

    def _converged(self, records: Sequence[Record], updates: int) -> bool:
        tolerance = updates * self.tolerance
        # Twice running, since one step of a primal-dual method can be short by chance.
        if len(records) < 3 or any(each.change >= tolerance for each in records[-2:]):
            return False
        # At high counts the image creeps while the objective still falls fast.
        before, last = records[-2:]
        allowed = tolerance * (last.iteration - before.iteration) * (abs(last.objective) + 1)
        return before.objective - last.objective < allowed

    def _refuse_nan(self, state: S) -> None:
        if not state.image.sum().isfinite():
            raise FloatingPointError(
                f"{type(self).__name__} gave NaN or infinite values at iteration "
                f"{state.iteration}. Check the scale of factors, or lower the step size."
            )


def _relative_change(image: Tensor, before: Tensor) -> float:
    peak = image.abs().amax()
    return float(((image - before) / peak).norm() / (image / peak).norm()) if peak > 0 else 0.0
