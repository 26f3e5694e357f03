"""A sweep: its jobs, and the summary at its end."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra._internal.hydra import Hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import JobReturn
from omegaconf import DictConfig

from torchrecon.cli import console
from torchrecon.cli.job import Job
from torchrecon.cli.settings import flag
from torchrecon.errors import InputError
from torchrecon.ranks.launchers import launched

_SUMMARY_FILES = ("summary.tsv", "summary.html")


def run_sweep(
    hydra: Hydra, config: DictConfig, command: str, name: str, overrides: list[str]
) -> int:
    """Run a command for each job of a sweep, and return the exit status of the whole."""
    folder = Path(config.hydra.sweep.dir)
    _prepare(folder, config)
    job = Job(command, swept=True)
    try:
        batches = hydra.multirun(name, job.run, [*overrides, "hydra.mode=MULTIRUN"], False)
    except RuntimeError as error:
        if type(error).__name__ != "UncompletedJobError":  # of submitit, which is optional
            raise
        raise InputError(
            "A job ended without a result: it ran out of time or memory, or was cancelled. Its "
            f"log is in {folder / '.submitit'}, and any saved state is kept. Add resume=true, and "
            "raise hydra.launcher.timeout_min or hydra.launcher.mem_gb."
        ) from None
    returns = [each for batch in batches or () for each in batch]
    if returns:
        _summarise(command, folder, returns)
    failed = [f"#{number}" for number, each in enumerate(returns) if each.return_value]
    if not failed:
        return 0
    # A job on a cluster has told only its own log.
    logs = folder.rglob("error.log") if "submitit" in config.hydra.launcher._target_ else []
    causes = "".join(file.read_text("utf-8") for file in sorted(logs))
    console.error(f"{causes}{len(failed)} of {len(returns)} jobs failed: {', '.join(failed)}.")
    return 1


def _prepare(folder: Path, config: DictConfig) -> None:
    """Refuse a sweep that must not begin, and remove the summary of one that it replaces."""
    from torchrecon.io.atomic import check_writable, write_errors

    if flag(config, "join") and launched() is not None:
        raise InputError(
            "Each process of torchrun or srun would begin the sweep. Start it once, with "
            "processes=N or hydra/launcher=slurm."
        )
    check_writable(folder)
    if (folder / "multirun.yaml").exists() and not (
        flag(config, "overwrite") or flag(config, "resume")
    ):
        raise InputError(
            f"{folder} already holds a sweep. Choose another folder with out=, or replace it with "
            "overwrite=true." + " To finish it, add resume=true." * ("resume" in config)
        )
    with write_errors(folder):
        for earlier in _SUMMARY_FILES:
            (folder / earlier).unlink(missing_ok=True)


def _summarise(command: str, folder: Path, returns: Sequence[JobReturn]) -> None:
    """Write the table and the page of the jobs that have ended, and say where they are."""
    from torchrecon.workflows.sweep import EndedJob, write_summary

    jobs = [EndedJob(_folder(each), _settings(each), bool(each.return_value)) for each in returns]
    table, page = (folder / name for name in _SUMMARY_FILES)
    write_summary(command, jobs, table, page)
    console.say(f"The jobs are listed in {table}. Open {page}")


def _folder(job: JobReturn) -> Path:
    assert job.hydra_cfg is not None
    return Path(job.hydra_cfg.hydra.runtime.output_dir)


def _settings(job: JobReturn) -> dict[str, Any]:
    parsed = OverridesParser.create().parse_overrides(list(job.overrides or ()))
    values = {each.key_or_group: each.value() for each in parsed if each.key_or_group != "out"}
    return {name: str(v) if isinstance(v, list | dict) else v for name, v in values.items()}
