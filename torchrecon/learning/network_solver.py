"""A network as an ordinary solver."""

from typing import Protocol

from torch import Tensor

from torchrecon.physics.study import Study
from torchrecon.solvers import Result, Solver, State


class Steps(Protocol):
    """The part of `Unrolled` that the loop runs."""

    solver: Solver
    iterations: int

    def init(self, study: Study) -> State: ...

    def step(self, state: State, study: Study) -> State: ...

    def finish(self, state: State, study: Study) -> Result: ...

    def _base(self) -> Solver: ...


class NetworkSolver(Solver[State]):
    """It runs the network's own steps, in eval mode as every solver does."""

    def __init__(self, network: Steps) -> None:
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
