"""What a network learns from: scans with their truth, or with counts that it is not shown."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError, check_count
from torchrecon.physics import Study, split_counts
from torchrecon.physics.models.scales import frame_sum
from torchrecon.physics.spect import as_imaged
from torchrecon.physics.thinning import held_out_deviance

_SHOWN_SHARE, _VALIDATION_SHARE = 0.8, 0.1
_HELD_OUT_SCANS = 0.15
TRAINING, VALIDATION, TEST = range(3)


@dataclass(frozen=True)
class Example:
    """A scan to reconstruct, and what its image is judged by.

    Attributes:
        study: The network's input.
        held_out: An independent scan of the same activity; None to judge by `study.truth`.
    """

    study: Study
    held_out: Study | None = None

    def loss(self, image: Tensor) -> Tensor:
        """Return the error against the truth, or the held-out Poisson term of a bin or event."""
        if self.held_out is not None:
            return held_out_deviance(image, self.held_out) / self.held_out.data.size
        truth = as_imaged(self.study, image).truth
        if truth is None or not truth.any():
            raise InputError("An example needs a truth that is not all 0, or held-out counts.")
        return _balanced_error(image, truth)

    def to(self, device: torch.device) -> "Example":
        """Return the example on a device."""
        if self.study.data.like.device == device:
            return self
        return Example(self.study.to(device), self.held_out and self.held_out.to(device))


@dataclass(frozen=True)
class Examples:
    """Three sets that share no noise.

    Attributes:
        training: Gives the example of any index, the same at each call. That is what makes a
            resumed run, or one in several processes, equal to a plain one.
        validation: Chooses the best network, and when to stop.
        test: Scored once, at the end.
    """

    training: Callable[[int], Example]
    validation: Sequence[Example]
    test: Sequence[Example] = ()


def from_scan(study: Study, seed: int = 0) -> Examples:
    """Return examples made of one scan's counts alone. Its truth, if any, is never read.

    A tenth of the counts is set aside for validation. Each training example splits the rest
    afresh: four fifths to reconstruct from, and one to score.
    """
    validation = _split(study, 1 - _VALIDATION_SHARE, random_stream(seed, VALIDATION, 0))
    return Examples(partial(_draw, [validation.study], False, seed), [validation])


def from_scans(studies: Sequence[Study], seed: int = 0) -> Examples:
    """Return examples of several scans: 15% of them for validation and 15% for the test.

    If every scan has a truth, that is the target. If none has, their counts are split.
    """
    if len(studies) < 3:
        raise InputError(
            f"Training, validation and test need a scan each, but there are {len(studies)}. "
            "One scan can train alone: use scan=FILE, or from_scan."
        )
    known = sum(study.truth is not None for study in studies)
    if 0 < known < len(studies):
        raise InputError(
            f"Only {known} of the {len(studies)} scans have a truth. Give each one, or train "
            "without it: study.truth=none."
        )
    random = random_stream(seed, VALIDATION, 0)
    shuffled = [studies[index] for index in random.permutation(len(studies))]
    count = max(round(_HELD_OUT_SCANS * len(studies)), 1)
    held = [
        Example(study) if known else _split(study, _SHOWN_SHARE, random)
        for study in shuffled[: 2 * count]
    ]
    training = partial(_draw, shuffled[2 * count :], known > 0, seed)
    return Examples(training, held[:count], held[count:])


def random_stream(seed: int, purpose: int, index: int) -> np.random.Generator:
    """Return the random numbers of one example of one set."""
    return np.random.default_rng([check_count("seed", seed, 0), purpose, index])


def _draw(studies: Sequence[Study], supervised: bool, seed: int, index: int) -> Example:
    epoch, place = divmod(index, len(studies))
    study = studies[np.random.default_rng([seed, epoch]).permutation(len(studies))[place]]
    if supervised:
        return Example(study.replace())  # a copy, so that the solver's tables are not kept
    return _split(study, _SHOWN_SHARE, random_stream(seed, TRAINING, index + 1))


def _split(study: Study, share: float, random: np.random.Generator) -> Example:
    return Example(*split_counts(study, share, int(random.integers(2**62))))


def _balanced_error(image: Tensor, truth: Tensor) -> Tensor:
    """A relative L2 error in which faint frames count too, and an empty one stays finite."""
    unit = truth.abs().amax()
    energy = frame_sum((truth / unit).square())
    errors = frame_sum(((image - truth) / unit).square())
    return (2 * errors / (energy + energy.mean())).mean().sqrt()
