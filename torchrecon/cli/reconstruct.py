"""`torchrecon reconstruct`: from a scan to an image, its figures of merit and a report."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from shlex import quote
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchrecon.cli import console
from torchrecon.cli.common_options import applicable
from torchrecon.cli.defaults import packaged_defaults
from torchrecon.cli.output import as_yaml, folder_of
from torchrecon.cli.processes import processes_of, purpose_of
from torchrecon.cli.progress import SECONDS_BETWEEN_LINES, progress_bar
from torchrecon.cli.scans import study_of
from torchrecon.cli.settings import decisive, flag, plain
from torchrecon.corrections.choice import Corrections
from torchrecon.io.atomic import write_errors
from torchrecon.io.stored.results import RESULT_FILE
from torchrecon.io.stored.settings import first_change
from torchrecon.physics import Study
from torchrecon.ranks.team import Team
from torchrecon.report.statement import ending, statement
from torchrecon.solvers import Result
from torchrecon.solvers.base import Callback
from torchrecon.solvers.methods import defaults
from torchrecon.workflows.hardware import Hardware
from torchrecon.workflows.reconstruction import run as reconstruction
from torchrecon.workflows.reconstruction.checks import Checks
from torchrecon.workflows.reconstruction.choice import Choice, choose
from torchrecon.workflows.reconstruction.files import Account, RunFolder
from torchrecon.workflows.reconstruction.processes import on_processes
from torchrecon.workflows.reconstruction.resuming import STATE_FILE
from torchrecon.workflows.reconstruction.watcher import Watcher


def run(config: DictConfig) -> None:
    """Reconstruct one scan, and write the results."""
    lead = partial(_lead, config)
    on_processes(lead, processes_of(config), config.device, purpose_of(config))


def _lead(config: DictConfig, team: Team | None) -> None:
    path, messages = folder_of(config), _Messages(config.scan or "a simulated scan")
    overwrite, resume = flag(config, "overwrite"), flag(config, "resume")
    with write_errors(path):
        if resume and _is_finished(config, path):
            return messages.found_finished(path)
    folder = RunFolder(
        path, _account(config), overwrite=overwrite, resume=resume, save_every=config.save_every
    )
    corrections = Corrections.of(plain(config)["corrections"])
    hardware = Hardware(config.device, config.projector.name, team)
    read, subject = partial(study_of, config), str(config.scan or "The simulated scan")
    choice = _choice(config)
    checks = Checks.of(choice, plain(config)["compare"], config.uncertainty)
    reconstruction.run(read, subject, corrections, choice, checks, hardware, folder, messages)


def _is_finished(config: DictConfig, folder: Path) -> bool:
    """Tell from the settings alone, so that a sweep skips its finished jobs without reading."""
    if not all((folder / name).is_file() for name in (RESULT_FILE, "config.yaml")):
        return False
    earlier: Any = OmegaConf.to_container(OmegaConf.load(folder / "config.yaml"))
    now = decisive(config)
    earlier = {name: value for name, value in earlier.items() if name in now}
    change = first_change(earlier, now, packaged_defaults("reconstruct", config))
    return change is None and not (folder / STATE_FILE).exists()


def _choice(config: DictConfig) -> Choice:
    if config.checkpoint is not None:
        return choose(None, str(config.checkpoint), {})
    options = applicable("method", plain(config.method), defaults(config.method.name))
    return choose(options.pop("name"), None, options)


def _account(config: DictConfig) -> Account:
    unused = ["phantom", "scanner", "seed"] * (config.scan is not None)
    unused += ["method"] * (config.checkpoint is not None)
    settings = {key: value for key, value in plain(config).items() if key not in unused}
    subject = str(config.scan or "A simulated scan")
    return Account(subject, settings, as_yaml(config), partial(_region_names, config))


def _region_names(config: DictConfig) -> dict[str, int] | None:
    if config.scan is not None or config.study.labels is not None:
        return None
    from torchrecon.cli.simulate import phantom_of

    return phantom_of(config).regions


class _Messages(Watcher):
    def __init__(self, scan: object) -> None:
        super().__init__()
        self.scan, self._next_line = scan, 0.0

    def notice(self, text: str) -> None:
        console.notice(text)

    def started(self, method: str, study: Study) -> None:
        console.say(f"Reconstructing {self.scan} with {method}: {study}")
        for notice in study.notices:
            console.notice(notice)

    def shared(self, processes: int) -> None:
        console.say(f"{processes} processes share the work.")

    def resumed(self, iteration: int) -> None:
        console.say(f"Resuming after iteration {iteration}.")

    @contextmanager
    def iterations(self, method: str) -> Iterator[Sequence[Callback]]:
        with progress_bar(method) as bar:
            yield [bar]

    def checking(self, step: str) -> None:
        if time.monotonic() >= self._next_line:
            console.say(f"{step}.")
            self._next_line = time.monotonic() + SECONDS_BETWEEN_LINES

    def found_finished(self, folder: Path) -> None:
        console.say(f"Nothing to resume: the run in {folder} has finished.")

    def written(self, result: Result, metrics: dict[str, Any], folder: Path) -> None:
        for notice in result.notices:
            console.notice(notice)
        for heading, names in statement(result.applied).items():
            console.say(f"{heading}: {names}.")
        iterations, seconds = metrics["iterations"], metrics["seconds"]
        lines = [f"Stopped at iteration {iterations}, after {seconds:.1f} s: it {ending(metrics)}."]
        if result.weight_search is not None:
            lines.append(f"Chosen weight {result.weight_search.weight:.3g}.")
        if "ssim" in metrics:
            lines.append(
                f"Relative error {metrics['relative_l2_error']:.3f}, SSIM {metrics['ssim']:.3f}."
            )
        console.say(" ".join(lines))
        if metrics["tolerance"] and not result.converged:
            more = f"method.iterations={2 * iterations} resume=true {quote(f'out={folder}')}"
            console.say(f"To go on from here, repeat the command with {more}")
        if result.comparison is not None:
            console.say(str(result.comparison))
        if result.uncertainty is not None:
            console.say(
                f"The standard deviation of each voxel is in image_sd.nii.gz, good to "
                f"{result.uncertainty.precision:.0%} from {result.uncertainty.resamples} resamples."
            )
        console.say(f"The results are in {folder}. Open {folder / 'report.html'}")
