"""What every scanner does: work out a phantom's expected counts, then draw the noise."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np
import torch

from torchrecon.errors import InputError, check_count, check_positive
from torchrecon.operators.cache import Cache
from torchrecon.physics.study import Study
from torchrecon.simulation.phantom import Phantom

_MOST_COUNTS = 1e15


@dataclass(frozen=True, kw_only=True)
class Scanner(ABC):
    """A scanner and its protocol. It may keep its projectors, so reuse it for many scans."""

    _cache: Cache = field(default_factory=lambda: Cache(size=4), repr=False, compare=False)

    @abstractmethod
    def expected(self, phantom: Phantom) -> Study:
        """Return the scan without noise: its counts are their means."""

    def acquire(self, phantom: Phantom, seed: int = 0) -> Study:
        """Return one noisy scan. `seed` sets the noise alone."""
        return add_noise(self.expected(phantom), seed)


def add_noise(study: Study, seed: int = 0) -> Study:
    """Return the study with Poisson counts, drawn about the means that it holds as counts."""
    random = np.random.default_rng(check_count("seed", seed, minimum=0))
    counts = random.poisson(study.counts.detach().cpu().numpy())
    return study.replace(counts=torch.from_numpy(counts).to(study.counts))


def check_count_level(counts: float) -> None:
    """Refuse a scanner's `counts` unless noise can be drawn about them."""
    if check_positive("counts", counts) > _MOST_COUNTS:
        raise InputError(f"counts must be {_MOST_COUNTS:g} or fewer, not {counts:g}.")


def refuse_no_counts(total: float) -> None:
    """Refuse a scan that no calibration could bring to the scanner's `counts`."""
    if not total > 0:
        raise InputError("The phantom gives no counts: give some tissue in view an activity.")
