"""From a scan to its image, in one call."""

import gc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import torch
import yaml

from torchrecon.corrections.choice import Corrections
from torchrecon.errors import InputError, check_choice, check_flag
from torchrecon.io.files import naming, user_path
from torchrecon.io.limits import memory_limit
from torchrecon.io.scans.fields import GIVEN_FIELDS
from torchrecon.io.scans.scan import LOAD_OPTIONS, load, override
from torchrecon.kernels.heap import release_freed_memory
from torchrecon.learning import Unrolled
from torchrecon.learning.recipes import plain
from torchrecon.physics import Study
from torchrecon.physics.sharing.study import SharedStudy
from torchrecon.ranks.team import Team
from torchrecon.solvers import Result, Solver
from torchrecon.solvers.base import Callback
from torchrecon.workflows.hardware import Hardware
from torchrecon.workflows.reconstruction.checks import Checks
from torchrecon.workflows.reconstruction.choice import Choice, choose
from torchrecon.workflows.reconstruction.files import Account, RunFolder
from torchrecon.workflows.reconstruction.processes import on_processes, refuse_unshareable
from torchrecon.workflows.reconstruction.review import review
from torchrecon.workflows.reconstruction.watcher import Watcher


def reconstruct(
    scan: str | Path | Study,
    method: str | Solver | Unrolled | None = None,
    *,
    checkpoint: str | Path | None = None,
    reading: Mapping[str, Any] | None = None,
    corrections: Mapping[str, str | int | None] | None = None,
    compare: Sequence[str | Path | Mapping[str, Any] | Solver | Unrolled] | str | None = None,
    uncertainty: bool | int = False,
    device: str | torch.device = "auto",
    projector: str = "builtin",
    processes: int = 1,
    max_memory_gb: float | None = None,
    out: str | Path | None = None,
    dicom: bool = False,
    exam: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    save_every: float = 20,
    keep_state: bool | str = "auto",
    callbacks: Sequence[Callback] = (),
    **options: Any,
) -> Result:
    """Reconstruct a scan, as `torchrecon reconstruct` does.

    For example, `reconstruct("scan.npz", "osem", subsets=4, reading={"bin_size": 2.0})`. It prints
    nothing: the result's `notices` say what was assumed, about the scan too.

    Args:
        scan: A file that `load` reads, or a study.
        method: One of `solvers.METHODS`, a solver or an unrolled network; by default `dct`.
        checkpoint: The file of a trained network, in place of the method.
        reading: The arguments of `load`: how to read the file, and fields to supply or replace.
        corrections: `scatter` and `randoms`, each `auto` or `none`. 3D PET gets both by default.
            `motion="auto"` estimates the head's motion, away from the frame `motion_reference`.
        compare: Other methods to rank with this one on held-out counts, in `result.comparison`.
            Each is a name, `{"name": "dct", "weight": 2}`, a checkpoint, a solver or a network.
        uncertainty: The number of resamples for `result.uncertainty`; true is 50.
        device: Where to work, and where the image is. `auto` is CUDA where there is one.
        projector: `builtin` or `torch_radon`.
        processes: Share the work among so many. They are started here, unless torchrun or Slurm
            has started that many: then each makes this call, and each gets the image.
        max_memory_gb: Refuse work that needs more; by default 80% of the machine's memory, and on
            a GPU what it has free.
        out: A folder for the command's files and its saved state. Without it nothing is written.
        dicom: Also write the image as a DICOM series, in `out`/image_dicom.
        exam: For DICOM and the sidecar, what the scan's file does not say: `patient_name`,
            `patient_id`, `weight` in kg, `tracer`, `radionuclide`, `dose` in MBq, the date and
            time `time_zero`, `injection` in s after it or as a date and time, and `like`, a DICOM
            file whose patient and study are copied.
        overwrite: Replace an earlier result in `out`.
        resume: Go on from the state in `out`. If that run has finished, read its result, or
            extend it where more `iterations` or a lower `tolerance` are asked for.
        save_every: The seconds between saved states.
        keep_state: Keep the last state in `out`, so that an extension need not repeat the run.
            `auto` keeps one of up to 250 MB.
        callbacks: Each is called with a `Progress` after every iteration.
        options: Those of a method that is given by name, such as `weight="auto"`.
    """
    overwrite, resume = check_flag("overwrite", overwrite), check_flag("resume", resume)
    if not isinstance(scan, str | Path | Study):
        raise InputError(f"scan must be a file or a Study, not a {type(scan).__name__}.")
    if out == "" or ((resume or dicom or exam) and out is None):
        raise InputError("out is empty: give the folder for the results.")
    reading = dict(reading or {})
    for name in reading:
        check_choice("reading option", name, (*GIVEN_FIELDS, *LOAD_OPTIONS))

    def lead(team: Team | None) -> Result:
        hardware, choice = Hardware(device, projector, team), choose(method, checkpoint, options)
        wanted, folder = Corrections.of(corrections), None
        checks = Checks.of(choice, compare, uncertainty)
        if out is not None:
            files = {"dicom": dicom, "exam": _with_dates_as_text(exam), **checks.settings}
            account = _account(scan, reading, wanted, choice, checkpoint, hardware, files)
            account = replace(account, settings={**account.settings, "keep_state": keep_state})
            folder = RunFolder(
                user_path(out), account, overwrite=overwrite, resume=resume, save_every=save_every
            )
        read = partial(read_scan, scan, reading)
        return run(read, str(scan), wanted, choice, checks, hardware, folder, Watcher(callbacks))

    with memory_limit(max_memory_gb):
        result = on_processes(lead, processes, device)
    assert result is not None
    return result


def run(
    read: Callable[..., Study],
    subject: str,
    corrections: Corrections,
    choice: Choice,
    checks: Checks,
    hardware: Hardware,
    folder: RunFolder | None,
    watcher: Watcher,
) -> Result:
    """Take the steps of a reconstruction, for `reconstruct` and the command alike.

    `read(allow_negative=...)` returns the scan, and `subject` names it in a refusal.
    """
    study = read(allow_negative=choice.solver.accepts_precorrected)
    with naming(subject):
        series = len(study.frame_start), *study.grid_shape
        needed = choice.memory(study)
        hardware.check_room(needed, study, f"Reconstructing an image of shape {series}")
        choice.solver.check(study)
        checks.refuse(choice, study, hardware)
        choices = [choice, *checks.rivals.values()]
        corrections.refuse(study, (each.solver for each in choices))
        if hardware.team is not None:
            refuse_unshareable(study, choices, corrections)
    watcher.started(choice.name, study)
    told, study = study.notices, hardware.place(corrections.apply(study))
    for notice in study.notices:
        if notice not in told:
            watcher.notice(notice)
    if study.motion is not None:
        hardware.check_room(choice.memory(study), study, "Reconstructing a moving head")

    choice = choice if folder is None else folder.continued(choice, study, watcher)
    if hardware.team is not None:
        study = SharedStudy(study, hardware.team)
        gc.collect()  # the whole scan refers to itself
        release_freed_memory()
        watcher.shared(hardware.team.size)
    solver = choice.solver_on(hardware.device)
    if folder is None:
        with watcher.iterations(choice.name) as callbacks:
            result = solver(study, callbacks=callbacks)
        result, _ = review(study, checks.added_to(result, choice, study, watcher))
    else:
        result = folder.run(solver, choice, checks, study, watcher)
    notices = tuple(dict.fromkeys([*study.notices, *result.notices]))
    return replace(result, image=result.image.to(hardware.device), notices=notices)


def read_scan(
    scan: str | Path | Study, options: Mapping[str, Any], *, allow_negative: bool = False
) -> Study:
    """Return a file's scan or a given one, with the options of `load` applied."""
    if isinstance(scan, Study):
        return override(scan, **options) if options else scan
    signed: dict[str, Any] = {"precorrected": "auto"} if allow_negative else {}
    return load(scan, **signed | dict(options))


def _account(
    scan: str | Path | Study,
    reading: Mapping[str, Any],
    corrections: Corrections,
    choice: Choice,
    checkpoint: str | Path | None,
    hardware: Hardware,
    files: Mapping[str, Any],
) -> Account:
    """Describe a call by the names of the command's options. An array is given by its shape."""
    given = {name: _brief(value) for name, value in reading.items()}
    settings = plain(
        {
            "scan": str(scan),
            "method": choice.method,
            "corrections": vars(corrections),
            "checkpoint": checkpoint,
            "projector": {"name": hardware.projector},
            "device": str(hardware.device),
            **{name: value for name, value in given.items() if name in LOAD_OPTIONS},
            "study": {name: value for name, value in given.items() if name in GIVEN_FIELDS},
            **{name: value for name, value in files.items() if value},
        }
    )
    return Account(str(scan), settings, yaml.safe_dump(settings, sort_keys=False))


def _with_dates_as_text(exam: Any) -> Any:
    if not isinstance(exam, Mapping):
        return exam
    return {name: str(value) if isinstance(value, date) else value for name, value in exam.items()}


def _brief(value: Any) -> Any:
    if isinstance(value, torch.dtype):
        return str(value).removeprefix("torch.")
    if shape := tuple(getattr(value, "shape", ())):
        return f"an array of shape {shape}"
    return "none" if value is None else value
