"""How long a solver takes to come within 1% of an image."""

import time
from contextlib import suppress

from torch import Tensor

import torchrecon as tr


class Approach:
    """Runs the solver until it is that near, or has reached its `iterations`.

    Attributes:
        iterations, seconds: What it took. The seconds include its start and its records.
    """

    def __init__(self, target: Tensor, solver: tr.solvers.Solver, study: tr.Study) -> None:
        self._target, self.iterations, self.arrived = target, 0, False
        started = time.perf_counter()
        with suppress(StopIteration):
            solver.replace(tolerance=0.0)(study, callbacks=[self._look])
        self.seconds = time.perf_counter() - started

    def __str__(self) -> str:
        return f"{'' if self.arrived else 'over '}{self.iterations}"

    def _look(self, progress: tr.solvers.Progress) -> None:
        self.iterations = progress.state.iteration
        if (progress.state.image - self._target).norm() <= 0.01 * self._target.norm():
            self.arrived = True
            raise StopIteration
