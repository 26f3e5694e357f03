"""What a solver reports: while it runs, and when it ends."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch import Tensor

from torchrecon.geometry.motion import Motion
from torchrecon.solvers.state import State


@dataclass(frozen=True)
class Record:
    """One line of a run's history.

    Attributes:
        iteration: The number of steps taken.
        seconds: The time since the run began.
        change: `||x - x_before|| / ||x||` over the last step.
        objective: The value that the solver minimises.
    """

    iteration: int
    seconds: float
    change: float
    objective: float


@dataclass(frozen=True)
class Progress:
    """What a callback is told after each iteration.

    Attributes:
        state: The new state.
        total: The iteration at which the run will end at the latest.
        history: The records so far.
        recorded: Whether this iteration has just been added to `history`.
    """

    state: State
    total: int
    history: tuple[Record, ...]
    recorded: bool


@dataclass(frozen=True)
class WeightSearch:
    """How `weight="auto"` chose.

    Attributes:
        weight: The choice, for the full data.
        weights: Those tried, ascending, and rescaled to the full data.
        scores: For each, the Poisson data term of the held-out counts. Lower is better.
        fraction: The share of the counts that was reconstructed from.
    """

    weight: float
    weights: tuple[float, ...]
    scores: tuple[float, ...]
    fraction: float


@dataclass(frozen=True)
class Comparison:
    """How well some methods predict held-out counts. `str()` of it is the verdict.

    Attributes:
        methods: Their names, the best first.
        excess: By how much each one's log-likelihood falls short of the best's.
        errors: The standard error of each `excess`.
        fraction: The share of the counts that was reconstructed from.
    """

    methods: tuple[str, ...]
    excess: tuple[float, ...]
    errors: tuple[float, ...]
    fraction: float

    @property
    def best(self) -> str:
        """The method that predicts the counts best."""
        return self.methods[0]

    @property
    def tied(self) -> tuple[str, ...]:
        """The other methods that lie within two standard errors of the best."""
        rows = list(zip(self.methods, self.excess, self.errors, strict=True))
        return tuple(name for name, excess, error in rows[1:] if excess <= 2 * error)

    def __str__(self) -> str:
        lead = f"{self.excess[1]:,.1f} \N{PLUS-MINUS SIGN} {self.errors[1]:,.1f}"
        verdict = (
            f"{self.best} predicts the held-out counts best, {lead} ahead of {self.methods[1]}."
        )
        doubt = f" These counts cannot tell it from {' or '.join(self.tied)}." * bool(self.tied)
        return verdict + doubt


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The standard deviations that repeats of a scan would show, in the image's unit.

    Attributes:
        image: That of each voxel, in the shape of the image.
        regions: That of each region's mean, `(frames,)`, by its label.
        resamples: The number of reconstructions that they come from.
    """

    image: Tensor
    regions: dict[int, Tensor]
    resamples: int

    @property
    def precision(self) -> float:
        """The share of its size by which each value is itself uncertain."""
        return (2 * (self.resamples - 1)) ** -0.5


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A reconstruction.

    Attributes:
        image: `(frames, [slices,] rows, cols)`, in activity.
        history: A record of every few iterations, and of the last.
        converged: Whether the stopping rule ended the run, not the iteration limit.
        state: The last state, from which a run can go on.
        labels: A segmentation on the image grid, where the method gives one.
        maps: Images by name, `(..., [slices,] rows, cols)`: parameters and coefficients.
        curves: Time courses by name, `(count, frames)`: factors and tissue curves.
        weight_search: The search of `weight="auto"`.
        notices: What the user should know about this run, in sentences.
        applied: The study's `applied`: among others, whether the image is calibrated, and whether
            it is corrected for decay.
        comparison, uncertainty: What `reconstruct` found for `compare` and `uncertainty`.
        motion: The study's: how the head moved away from the pose that the image shows.
    """

    image: Tensor
    history: tuple[Record, ...] = ()
    converged: bool = False
    state: State | None = None
    labels: Tensor | None = None
    maps: dict[str, Tensor] = field(default_factory=dict)
    curves: dict[str, Tensor] = field(default_factory=dict)
    weight_search: WeightSearch | None = None
    notices: tuple[str, ...] = ()
    applied: dict[str, str] = field(default_factory=dict)
    comparison: Comparison | None = None
    uncertainty: Uncertainty | None = None
    motion: Motion | None = None
