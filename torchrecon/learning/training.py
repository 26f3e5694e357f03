"""Train a network, and keep the best one that validation saw."""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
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
from torchrecon.ranks.launchers import launched_as
from torchrecon.ranks.meeting import team_of
from torchrecon.ranks.team import Team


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
    journal = Journal(user_path(folder), network, plan or Plan(), config, config_defaults)
    with launched_team(journal.plan) as team:
        return complete(journal, examples, team, resume, overwrite, on_validation)


def launched_team(plan: Plan, purpose: str = "") -> AbstractContextManager[Team | None]:
    """Join the processes of a plan if a launcher has started them. If not, Lightning will."""
    if launched_as(plan.processes) is None:
        return nullcontext()
    return team_of(plan.processes, device_of(plan), purpose)


def device_of(plan: Plan) -> torch.device:
    """Return the kind of device that Lightning will take, if it is there."""
    found = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    usable = (kind for kind in found if found[kind] and plan.accelerator in (kind, "gpu", "auto"))
    return torch.device(next(usable, "cpu"))


def complete(
    journal: Journal,
    examples: Examples,
    team: Team | None,
    resume: bool = False,
    overwrite: bool = False,
    on_validation: Callable[[Validation], None] | None = None,
) -> Outcome:
    """Take the steps of `train`. In a team, only rank 0 touches the folder."""
    from torchrecon.learning.fitting import fit

    if team is not None and team.device.type == "cuda" and not team.post.is_direct:
        raise InputError(
            "Training needs a GPU for each process, but two of them have the same one. Start no "
            "more processes on a node than it has GPUs, or use device=cpu."
        )
    network, saved = journal.network, None
    is_first = team is None or team.rank == 0
    if is_first:
        check_writable(journal.folder)
        _check_start(network.cpu(), examples)
        if resume and journal.last.exists():
            saved = journal.load()
        else:
            journal.begin(overwrite)
    if team is not None and (saved := team.told(saved)) and not is_first:
        journal.restore(saved)
    if not journal.finished:
        fit(journal, examples, on_validation, team)
        if team is None:
            journal.load()  # processes that Lightning started may have done the work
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
