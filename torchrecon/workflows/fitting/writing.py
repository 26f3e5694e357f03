"""The files of a fit: tables of regions or maps of voxels, and a report."""

import math
from collections.abc import Sequence
from pathlib import Path

import torch

from torchrecon.io import write_nifti
from torchrecon.io.atomic import write_text
from torchrecon.io.tables.motion import MOTION_FILE, write_motion
from torchrecon.io.tables.table import write_table
from torchrecon.kinetics.models import model_named
from torchrecon.kinetics.result import PARAMETER_UNITS
from torchrecon.report.fit import fit_report
from torchrecon.report.fit_charts import FitRun
from torchrecon.report.fit_overview import comparison_report
from torchrecon.report.motion import motion_section
from torchrecon.report.planes import axes_of
from torchrecon.workflows.fitting.outcome import Comparison, Row, TissueFit

_WHO = ("scan", "sub", "ses", "task", "acq", "trc", "rec", "run", "region", "model")
_QUALITY = ("residual", "flag", "residual_unit", "residual_percent", "AIC", "delta_AIC", "frames")
_ESTIMATES = (*PARAMETER_UNITS, *(f"{name}_se" for name in PARAMETER_UNITS))
_COLUMNS = (*_WHO, *_ESTIMATES, "label", "name", *_QUALITY, "t_star", "t_end")


def write_scan(folder: Path, found: Comparison) -> None:
    """Write one model's files; or for several, a table and a report of all and a folder each."""
    if len(found) == 1:
        _write_fit(folder, *found.values())
        return
    runs = []
    for model, fit in found.items():
        (folder / model).mkdir()
        runs.append(_write_fit(folder / model, fit))
    rows = found.rows
    write_rows(folder / "parameters.tsv", rows)
    page = comparison_report(runs, rows, found.tissue.source, found.notices)
    write_text(folder / "report.html", page)


def write_rows(path: Path, rows: Sequence[Row], columns: Sequence[str] = _COLUMNS) -> None:
    """Write those of `columns` that any row has, with n/a where a row lacks one."""
    header = [name for name in columns if any(name in row for row in rows)]
    write_table(path, header, ([row.get(name, math.nan) for name in header] for row in rows))


def _write_fit(folder: Path, fit: TissueFit) -> FitRun:
    tissue, maps = fit.tissue, fit.maps
    if fit.names:
        rows, frames = fit.rows, tissue.frames
        write_rows(folder / "parameters.tsv", rows, ["region", *fit.estimates, *tissue.aliases])
        write_rows(folder / "quality.tsv", rows, ["region", *_QUALITY, *fit.used])
        fitted = torch.column_stack([frames.start, frames.end, fit.fitted]).tolist()
        write_table(folder / "fitted.tsv", ["frame_start", "frame_end", *fit.names], fitted)
    for name, volume in maps.items():
        write_nifti(folder / f"{name}.nii.gz", volume)
    reference = tissue.reference if model_named(fit.model).needs == "reference" else None
    run = FitRun(
        fit.model,
        fit,
        tissue.curves,
        tissue.frames,
        fit.blood,
        tissue.units,
        fit.names,
        {name: volume.data for name, volume in maps.items()},
        (1.0, 1.0, 1.0) if tissue.volume is None else tissue.volume.voxel_size,
        reference=(reference.name, reference.during(tissue.frames)) if reference else None,
        blood_fits=fit.blood_fits,
        position=None if tissue.volume is None else axes_of(tissue.volume),
    )
    moves = None
    if tissue.motion is not None and tissue.volume is not None:
        write_motion(folder / MOTION_FILE, tissue.motion)
        moves = motion_section(
            tissue.motion, tissue.volume.frame_start, tissue.volume.frame_duration
        )
    page = fit_report(run, tissue.source, fit.notices, fit.settings, moves)
    write_text(folder / "report.html", page)
    return run
