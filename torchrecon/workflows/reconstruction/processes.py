"""A reconstruction on several processes. The first takes every step, and the others help."""

from collections.abc import Callable, Iterable
from contextlib import redirect_stderr
from dataclasses import replace
from io import StringIO

import torch

from torchrecon.corrections.choice import Corrections
from torchrecon.errors import InputError
from torchrecon.physics import Study
from torchrecon.physics.kinds.scanner import ScannerScan
from torchrecon.physics.sharing.scan import NEEDS_ALL_BINS
from torchrecon.physics.sharing.study import check_shareable
from torchrecon.ranks.meeting import team_of
from torchrecon.ranks.team import Team
from torchrecon.solvers import Result
from torchrecon.workflows.hardware import device_named
from torchrecon.workflows.reconstruction.choice import Choice


def on_processes(
    lead: Callable[[Team | None], Result | None],
    processes: int,
    device: str | torch.device,
    purpose: str = "",
) -> Result | None:
    """Return `lead(team)`, which only rank 0 calls. A launcher's other ranks get a copy of it."""
    with team_of(processes, device_named(device), purpose) as team:
        if team is None:
            return lead(None)
        if team.rank:
            with redirect_stderr(StringIO()):  # their progress bars would garble the first one's
                return team.serve()
        result = lead(team)
        if result is not None and result.state is not None:
            result = replace(result, state=result.state.gathered())
        team.dismiss(replace(result, state=None) if result and team.is_launched else None)
        return result


def refuse_unshareable(study: Study, choices: Iterable[Choice], corrections: Corrections) -> None:
    """Refuse now what several processes would fail at after the corrections."""
    check_shareable(study)
    if corrections.motion == "auto":
        raise InputError("Processes cannot share the correction of motion. Use processes=1.")
    for choice in choices if isinstance(study.parts, ScannerScan) else ():
        if choice.solver.accepts_precorrected:  # as FBP and least squares do
            raise InputError(f"{choice.name} {NEEDS_ALL_BINS}")
        if getattr(choice.solver, "start", None) == "fbp":
            raise InputError(f"start=fbp {NEEDS_ALL_BINS}")
