"""Train a network, and keep the best one that validation saw."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torchrecon.errors import InputError
from torchrecon.io.atomic import check_writable
from torchrecon.io.files import user_path
from torchrecon.learning.examples import Examples
from torchrecon.learning.journal import Journal, Validation
from torchrecon.learning.network import Unrolled
from torchrecon.learning.plan import Plan
from torchrecon.learning.scoring import score


@dataclass(frozen=True)
class Outcome:
    """How a training run went.

    Attributes:
        history: Each validation, the first being of the network as it was given.
        best: The one whose weights the network now has.
        test: The means over the test set of the loss and, given a truth, of the relative L2 error.
    """

    history: tuple[Validation, ...]
    best: Validation
    test: dict[str, float]


def train(
    network: Unrolled,
    examples: Examples,
    folder: str | Path,
    plan: Plan | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    config: Mapping[str, Any] | None = None,
    on_validation: Callable[[Validation], None] | None = None,
    config_defaults: Mapping[str, Any] | None = None,
) -> Outcome:
    """Train with Lightning, and leave the network on the CPU, in eval mode, with its best weights.

    Args:
        network, examples, plan: What is trained, on what, and how.
        folder: Gets `model.ckpt` (the best so far), `last.ckpt` and `tensorboard/`.
        resume: Go on from `last.ckpt`, if there is one, to the end of an unbroken run.
        overwrite: Replace an earlier run in the folder.
        config: Settings to keep in the checkpoints. A resumed run must have the same.
        on_validation: Called after each. With several processes it must be picklable.
        config_defaults: What a saved run is taken to have had for the settings that it lacks.
    """
    from torchrecon.learning.fitting import fit

    journal = Journal(user_path(folder), network, plan or Plan(), config, config_defaults)
    check_writable(journal.folder)
    _check_start(network.cpu(), examples)
    if resume and journal.last.exists():
        journal.load()
    else:
        journal.begin(overwrite)
    if not journal.finished:
        fit(journal, examples, on_validation)
        journal.load()  # other processes may have done the work
    network.cpu().eval().load_state_dict(journal.best_weights)
    return Outcome(journal.history, journal.best, score(network, examples.test))


def _check_start(network: Unrolled, examples: Examples) -> None:
    """Meet bad input here, before any file is replaced or any process started."""
    if not any(each.requires_grad for each in network.parameters()):
        raise InputError("This network has nothing to learn. Give it a block, or more to learn.")
    if not examples.validation:
        raise InputError("Training needs at least one validation example.")
    first = examples.validation[0].to(torch.device("cpu"))
    if not math.isfinite(score(network, [first])["loss"]):
        raise InputError("The untrained network gives NaN. Check the scan, or lower the step size.")
