"""Many scans in one call, and one table for them all."""

import re
import shutil
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchrecon.errors import InputError
from torchrecon.io.atomic import write_text
from torchrecon.io.tables.table import write_table
from torchrecon.kinetics.models import model_named
from torchrecon.report.fit_overview import group_report
from torchrecon.workflows.fitting.members import Member, members_of
from torchrecon.workflows.fitting.options import FitOptions
from torchrecon.workflows.fitting.outcome import Row
from torchrecon.workflows.fitting.scan import Models, Progress, fit_scan
from torchrecon.workflows.fitting.writing import write_rows, write_scan
from torchrecon.workflows.output import OutputFolder

_SCANS = "scans"


@dataclass(frozen=True)
class GroupFit:
    """The fits of a group. `pandas.DataFrame(group.rows)` is its table.

    Attributes:
        rows: One for each scan, region and model.
        notices: Those of each scan that was fitted, by its name.
        failures: Why each of the others was not.
    """

    rows: list[Row] = field(default_factory=list)
    notices: dict[str, tuple[str, ...]] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)


def fit_group(
    models: Models,
    given: FitOptions,
    settings: Mapping[str, Any],
    out: OutputFolder | None,
    notify: Callable[[str], None] | None,
    progress: Progress,
) -> GroupFit:
    """Fit the scans one after another. One that fails is named, and the rest go on."""
    members = members_of(given, any(model_named(name).needs == "blood" for name in models))
    group, tell = GroupFit(), notify or (lambda _: None)
    if out is not None:
        out.check_folder(_SCANS)
    with nullcontext() if out is None else out.publish() as folder:
        for done, (name, member) in enumerate(_named(members).items(), 1):
            _fit_member(name, member, models, folder and folder / _SCANS / name, group)
            if name in group.failures:
                tell(f"{name} was not fitted. {group.failures[name]}")
            if progress:
                progress(done, len(members))
        if not group.rows:
            name, why = next(iter(group.failures.items()))
            raise InputError(f"None of the {len(members)} scans could be fitted. {name}: {why}")
        summary = _summary(group)
        for sentence in summary:
            tell(sentence)
        if folder is not None:
            _write_group(folder, group, str(given.bids or given.tacs), summary, settings)
    return group


def _named(members: list[Member]) -> dict[str, Member]:
    """Return the scans by names that are distinct and will do for a folder."""
    named: dict[str, Member] = {}
    for member in members:
        name = stem = re.sub(r"[^\w+-]", "_", member.name)[:120]
        taken, copies = {each.casefold() for each in named}, 1
        while name.casefold() in taken:
            copies += 1
            name = f"{stem}_{copies}"
        named[name] = member
    return named


def _fit_member(
    name: str, member: Member, models: Models, folder: Path | None, group: GroupFit
) -> None:
    try:
        found = fit_scan(models, member.options(), None, None)
        if folder is not None:
            folder.mkdir(parents=True)
            write_scan(folder, found)
    except Exception as error:  # whatever is wrong with one scan must not cost the others' fits
        known = isinstance(error, InputError)
        group.failures[name] = str(error) if known else f"{type(error).__name__}: {error}"
        if folder is not None:
            shutil.rmtree(folder, ignore_errors=True)
        return
    group.rows.extend({"scan": name, **member.entities, **row} for row in found.rows)
    group.notices[name] = found.notices


def _summary(group: GroupFit) -> list[str]:
    """Return the notices that all scans share, and where the others are."""
    first, *others = group.notices.values()
    shared = [notice for notice in first if all(notice in each for each in others)]
    rest = sum(len(each) > len(shared) for each in group.notices.values())
    return shared + [f"{rest} scans have notices of their own. See scans.tsv."] * (rest > 0)


def _write_group(
    folder: Path, group: GroupFit, source: str, summary: list[str], settings: Mapping[str, Any]
) -> None:
    write_rows(folder / "parameters.tsv", group.rows)
    scans = [(name, "fitted", " ".join(said) or "n/a") for name, said in group.notices.items()]
    scans += [(name, "failed", why) for name, why in group.failures.items()]
    write_table(folder / "scans.tsv", ["scan", "status", "message"], sorted(scans))
    pages = {name: f"{_SCANS}/{name}/report.html" for name in group.notices}
    page = group_report(group.rows, pages, group.failures, source, summary, settings)
    write_text(folder / "report.html", page)
