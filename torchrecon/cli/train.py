"""`torchrecon train`: from a method and some scans to a trained network."""

import time
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import asdict
from functools import partial
from io import StringIO
from pathlib import Path
from shlex import quote
from typing import Any

from omegaconf import DictConfig

from torchrecon import learning
from torchrecon.cli import console
from torchrecon.cli.defaults import packaged_defaults
from torchrecon.cli.output import folder_of, output_of
from torchrecon.cli.processes import processes_of, purpose_of
from torchrecon.cli.settings import decisive, flag, plain
from torchrecon.cli.train_examples import examples_of
from torchrecon.errors import InputError
from torchrecon.io.atomic import write_json
from torchrecon.io.files import reading
from torchrecon.learning.checkpoints import read_checkpoint
from torchrecon.learning.journal import BEST, LAST, Journal, Validation
from torchrecon.learning.training import complete, device_of, launched_team
from torchrecon.ranks.team import Team
from torchrecon.solvers.methods import create, defaults
from torchrecon.stops import is_from_outside
from torchrecon.workflows.output import holds_run

_METRICS_VERSION = 1
# One scan has less to teach than endless phantoms, and each of its steps is of the full size.
_ON_ONE_SCAN = {"steps": 40, "validate_every": 10, "patience": 3}


def run(config: DictConfig) -> None:
    """Train one network, and write its checkpoints."""
    plan = _plan_of(config)
    with launched_team(plan, purpose_of(config)) as team:
        if team is not None and team.rank:
            _follow(config, plan, team)
        else:
            _lead(config, plan, team)


def _lead(config: DictConfig, plan: learning.Plan, team: Team | None) -> None:
    folder, resume = folder_of(config), flag(config, "resume")
    begun = holds_run(folder, LAST, "a training run", resume, flag(config, "overwrite"))
    output = output_of(config, replace=begun and resume)
    if resume and not begun:
        console.notice(f"There is no {LAST} in {folder}: starting from the beginning.")
    saved = _saved_digest(folder) if begun and resume else None
    journal, examples = _prepared(config, plan, folder, saved, team)
    network = journal.network
    size = sum(each.numel() for each in network.parameters())
    console.say(f"Training {size} numbers in {network.iterations} iterations of {_name(network)}.")

    output.remove_leftovers()
    started = time.perf_counter()
    try:
        listener = partial(_announce, plan.steps)
        outcome = complete(journal, examples, team, resume, output.overwrite, listener)
    except BaseException as reason:
        if is_from_outside(reason) and (folder / LAST).exists():
            where = quote(f"out={folder}")
            console.notice(f"The run is saved. Add resume=true {where} to go on.")
        raise
    metrics = _metrics(outcome, network) | {"seconds": time.perf_counter() - started}
    with output.publish() as stage:
        write_json(stage / "metrics.json", metrics)
    _conclude(outcome)
    checkpoint = quote(f"checkpoint={folder / BEST}")
    console.say(f"Use it with: torchrecon reconstruct scan=FILE {checkpoint}")


def _follow(config: DictConfig, plan: learning.Plan, team: Team) -> None:
    """Train beside the first process, which alone prints, and reads and writes the folder."""
    with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
        journal, examples = _prepared(config, plan, folder_of(config), None, team)
        complete(journal, examples, team)


def _prepared(
    config: DictConfig, plan: learning.Plan, folder: Path, saved: str | None, team: Team | None
) -> tuple[Journal, learning.Examples]:
    network, device = _network_of(config), device_of(plan) if team is None else team.device
    saved = saved if team is None else team.told(saved)
    examples, digest = examples_of(config, network, saved, plan.scans_at_once, device)
    if team is not None and team.told(digest) != digest:
        raise InputError("Its scans are not those of the first process. All must read the same.")
    settings = decisive(config) | {"scan_digest": digest}
    return Journal(folder, network, plan, settings, packaged_defaults("train", config)), examples


def _saved_digest(folder: Path) -> str | None:
    with reading(folder / LAST) as file:
        return read_checkpoint(file).get("config", {}).get("scan_digest")


def _network_of(config: DictConfig) -> learning.Unrolled:
    if config.checkpoint is not None:
        network = learning.load_network(str(config.checkpoint))
        network.checkpointing |= flag(config.network, "checkpointing")
        return network
    method = plain(config.method)
    depth = method.pop("iterations")
    depth = depth if "iterations" in defaults(method["name"]) else 1
    if method.get("subsets", 1) is None:  # a network's depth is its number of steps
        method["subsets"] = 1
    return learning.unroll(create(**method), depth, seed=config.seed, **plain(config.network))


def _plan_of(config: DictConfig) -> learning.Plan:
    names = "batch", "learning_rate", "number_rate", "together", *_ON_ONE_SCAN
    given: dict[str, Any] = {name: config[name] for name in names if config[name] is not None}
    usual: dict[str, Any] = dict.fromkeys(("batch", "processes"), processes_of(config))
    usual |= _ON_ONE_SCAN if config.scan is not None else {}
    return learning.Plan(accelerator=config.device, **usual | given)


def _name(network: learning.Unrolled) -> str:
    return str((network.method or {}).get("name"))


def _announce(steps: int, validation: Validation) -> None:
    console.say(f"Step {validation.step}/{steps}: validation loss {validation.loss:.6g}")


def _metrics(outcome: learning.Outcome, network: learning.Unrolled) -> dict[str, Any]:
    figures = {"method": _name(network), **asdict(outcome), "numbers": network.learned_numbers()}
    return {"format_version": _METRICS_VERSION, **figures}


def _conclude(outcome: learning.Outcome) -> None:
    first, best = outcome.history[0], outcome.best
    if best.step == 0:
        console.notice(
            "No step improved on the network as it began, so that is the one kept. Try more steps, "
            "or a lower learning_rate and number_rate."
        )
    lines = [f"Kept step {best.step}: validation loss {best.loss:.6g}, from {first.loss:.6g}."]
    if "relative_l2_error" in outcome.test:
        lines.append(f"Relative error on the test scans {outcome.test['relative_l2_error']:.3f}.")
    console.say(" ".join(lines))
