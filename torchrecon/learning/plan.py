"""The settings of a training run."""

import math
from dataclasses import dataclass

from torchrecon.errors import InputError, check_count, check_flag, check_positive

_WARM_UP = 0.05


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How to train: Adam, with a rate that rises briefly and then falls along a cosine.

    Attributes:
        steps: Updates of the weights, at most.
        batch: The scans of one step, over all processes.
        learning_rate: Of the block, the transform and any layers of the regularizer.
        number_rate: Of the logarithms of weights, steps, thresholds and gains.
        validate_every: Steps between validations. The run is saved after each.
        patience: Stop after this many validations without a new best; None never does.
        processes: Those of DDP, each with its own GPU if there are any. They are started on this
            machine, unless torchrun or Slurm has started that many.
        accelerator: Lightning's name of the device: `cpu`, `cuda`, `mps` or `auto`.
        together: Send a step's scans through the network as one batch, and not one by one. It
            takes as many times the memory, and a `BatchNorm` then sees them all.
    """

    steps: int = 400
    batch: int = 1
    learning_rate: float = 0.006
    number_rate: float = 0.03
    validate_every: int = 50
    patience: int | None = None
    processes: int = 1
    accelerator: str = "cpu"
    together: bool = False

    def __post_init__(self) -> None:
        for name in ("steps", "batch", "validate_every", "processes"):
            check_count(name, getattr(self, name))
        for name in ("learning_rate", "number_rate"):
            check_positive(name, getattr(self, name))
        check_flag("together", self.together)
        if self.patience is not None:
            check_count("patience", self.patience)
        if self.batch % self.processes:
            raise InputError(
                f"A batch of {self.batch} cannot be shared among {self.processes} processes. "
                f"Use batch={self.processes}, or a multiple."
            )

    @property
    def scans_at_once(self) -> int:
        """The scans that one process sends through the network together."""
        return self.batch // self.processes if self.together else 1

    def rate_share(self, step: int) -> float:
        """Return the share of the full rates for a step, counted from 0."""
        rising = min((step + 1) / (_WARM_UP * self.steps), 1.0)
        return rising * (1 + math.cos(math.pi * step / self.steps)) / 2
