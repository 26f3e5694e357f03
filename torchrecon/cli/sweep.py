"""The summary at the end of a sweep."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import JobReturn

from torchrecon.cli import console

SUMMARY_FILES = ("summary.tsv", "summary.html")


def summarise(command: str, folder: Path, returns: Sequence[JobReturn]) -> None:
    """Write the table and the page of the jobs that have ended, and say where they are."""
    from torchrecon.workflows.sweep import EndedJob, write_summary

    jobs = [EndedJob(_folder(each), _settings(each), bool(each.return_value)) for each in returns]
    table, page = (folder / name for name in SUMMARY_FILES)
    write_summary(command, jobs, table, page)
    console.say(f"The jobs are listed in {table}. Open {page}")


def _folder(job: JobReturn) -> Path:
    assert job.hydra_cfg is not None
    return Path(job.hydra_cfg.hydra.runtime.output_dir)


def _settings(job: JobReturn) -> dict[str, Any]:
    parsed = OverridesParser.create().parse_overrides(list(job.overrides or ()))
    values = {each.key_or_group: each.value() for each in parsed if each.key_or_group != "out"}
    return {name: str(v) if isinstance(v, list | dict) else v for name, v in values.items()}
