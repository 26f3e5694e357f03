"""The summary of a sweep: each job's settings, figures and picture."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote

import numpy as np

from torchrecon.report.montage import Montage, Tile, tiles_of
from torchrecon.report.packing import brightness
from torchrecon.report.page import Section, render_page, settings_list, table

# Pictures whose brightness differs by more are of different things, and get their own scales.
_MOST_RATIO_ON_ONE_SCALE = 3


@dataclass(frozen=True)
class Thumbnail:
    """One slice of a job's image, what draws it, and what it shows, in words."""

    picture: np.ndarray
    montage: Montage
    subject: str


@dataclass(frozen=True)
class JobSummary:
    """One job of a sweep.

    Attributes:
        folder: Relative to the sweep's.
        settings: Those that its command line gave.
        error: Why it failed, if it did.
    """

    number: int
    folder: str
    settings: Mapping[str, Any]
    error: str | None = None
    figures: Mapping[str, Any] = field(default_factory=dict)
    thumbnail: Thumbnail | None = None
    has_report: bool = False


def sweep_table(jobs: Sequence[JobSummary]) -> tuple[list[str], list[list[Any]]]:
    """Return a header and a row for each job: the settings that differ, and the figures."""
    swept, figures = _swept(jobs), list(dict.fromkeys(name for job in jobs for name in job.figures))
    rows = [
        [job.number, *map(job.settings.get, swept), "done" if job.error is None else "failed"]
        + [job.figures.get(name) for name in figures]
        for job in jobs
    ]
    return ["job", *swept, "status", *figures], rows


def sweep_report(command: str, jobs: Sequence[JobSummary]) -> str:
    """Return one self-contained HTML page, with links to the jobs' own reports."""
    header, rows = sweep_table(jobs)
    swept, failed = _swept(jobs), [job for job in jobs if job.error is not None]
    common = {name: value for name, value in jobs[0].settings.items() if name not in swept}
    sections = [
        Section("Figures", [table(header, rows, wide=True)]),
        _pictures(jobs, swept),
        Section("Settings of every job", [settings_list(common)] if common else []),
    ]
    facts = {"Jobs": len(jobs), "Done": len(jobs) - len(failed), "Failed": len(failed)}
    subtitle = f"Over {', '.join(swept)}" if swept else ""
    errors = [str(job.error) for job in failed]
    return render_page(f"Sweep of {command}", subtitle, sections, errors, facts)


def _pictures(jobs: Sequence[JobSummary], swept: Sequence[str]) -> Section:
    shown = {job.number: job.thumbnail for job in jobs if job.thumbnail is not None}
    tops = {number: brightness(each.picture) for number, each in shown.items()}
    caption = "A job's name leads to its report. " * any(job.has_report for job in jobs)
    is_alike = len({each.montage.units for each in shown.values()}) == 1
    if is_alike and max(tops.values()) <= _MOST_RATIO_ON_ONE_SCALE * min(tops.values()):
        tops = dict.fromkeys(tops, float(np.median(list(tops.values()))))
        caption += "All pictures have one scale."
    elif shown:
        caption += "Each picture has its own scale."
    tiles = []
    for job in jobs:
        lines = [f"Job {job.number}" + ", failed" * (job.error is not None)]
        lines += [f"{name}={job.settings.get(name)}" for name in swept]
        link = f"./{quote(job.folder, errors='surrogateescape')}/report.html" * job.has_report
        if (each := job.thumbnail) is None:
            tiles.append(Tile("", 1, lines, link))
        else:
            lines += [each.subject, each.montage.scale(tops[job.number])]
            tiles.append(each.montage.tile(each.picture, tops[job.number], lines, link))
    return Section("Jobs", [tiles_of(tiles, caption, large=True)])


def _swept(jobs: Sequence[JobSummary]) -> list[str]:
    names = dict.fromkeys(name for job in jobs for name in job.settings)
    return [name for name in names if len({repr(job.settings.get(name)) for job in jobs}) > 1]
