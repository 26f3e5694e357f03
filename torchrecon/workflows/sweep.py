"""Gather what the jobs of a sweep have written into one table and one page."""

import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchrecon.errors import InputError
from torchrecon.io import Volume, read_image
from torchrecon.io.atomic import write_text
from torchrecon.io.files import parsing, reading
from torchrecon.io.scans.scan import load
from torchrecon.io.stored.results import RESULT_FILE, as_volume, read_result_image
from torchrecon.io.stored.settings import flattened
from torchrecon.io.tables.table import write_table
from torchrecon.kinetics.result import PARAMETER_UNITS, Flag
from torchrecon.report.montage import AXES, Montage, fullest_slice
from torchrecon.report.packing import finite
from torchrecon.report.planes import axes_of, planes_of
from torchrecon.report.statement import ending
from torchrecon.report.sweep import JobSummary, Thumbnail, sweep_report, sweep_table

_OF_METRICS = (
    *("iterations", "seconds", "weight", "relative_l2_error", "ssim", "psnr", "deviance_per_bin"),
    *("best.step", "best.loss", "test.relative_l2_error", "test.ssim"),
)
_SHOWN_FIRST = ("Ki", "VT", "BPnd")


@dataclass(frozen=True)
class EndedJob:
    """A job's folder, the settings that its command line gave, and whether it failed."""

    folder: Path
    settings: Mapping[str, Any]
    failed: bool


def write_summary(command: str, jobs: Sequence[EndedJob], table: Path, page: Path) -> None:
    """Write the table as tab-separated values, and the page."""
    slices: dict[tuple[int, ...], int] = {}
    summaries = [_summary(number, job, page.parent, slices) for number, job in enumerate(jobs)]
    header, rows = sweep_table(summaries)
    whole = ([*row, job.folder, job.error] for row, job in zip(rows, summaries, strict=True))
    cells = ([math.nan if cell is None else cell for cell in row] for row in whole)
    write_table(table, [*header, "folder", "error"], cells)
    write_text(page, sweep_report(command, summaries))


def _summary(
    number: int, job: EndedJob, root: Path, slices: dict[tuple[int, ...], int]
) -> JobSummary:
    summary = JobSummary(number, Path(os.path.relpath(job.folder, root)).as_posix(), job.settings)
    if job.failed:  # any result in its folder is an earlier sweep's
        log = job.folder / "error.log"
        cause = log.read_text("utf-8").strip() if log.is_file() else f"Job #{number} failed."
        # The log repeats the job's settings, which the table has.
        return replace(summary, error=re.sub(r" \(.*?\) failed:", " failed:", cause, count=1))
    try:
        figures, image = _contents(job.folder)
    except InputError as error:
        return replace(summary, error=f"The results of job #{number} cannot be read. {error}")
    thumbnail = None if image is None else _thumbnail(*image, slices)
    has_report = (job.folder / "report.html").is_file()
    return replace(summary, figures=figures, thumbnail=thumbnail, has_report=has_report)


def _contents(folder: Path) -> tuple[dict[str, Any], tuple[Volume, int, str] | None]:
    """Return the figures in a command's folder, and an image with its frame to show and a name."""
    if (folder / "metrics.json").is_file():
        with reading(folder / "metrics.json") as file, parsing():
            metrics = flattened(json.loads(file.read_bytes()))
        figures = {name: metrics[name] for name in _OF_METRICS if name in metrics}
        if not (folder / RESULT_FILE).is_file():
            return figures, None
        frame = int(np.argmax(metrics["frames.measured_counts"]))
        image = read_result_image(folder / RESULT_FILE), frame, f"Frame {frame + 1}"
        return {"ending": ending(metrics), **figures}, image
    if (folder / "scan.h5").is_file():
        study = load(folder / "scan.h5")
        truth = study.truth if study.truth is None else study.truth.numpy()
        return {}, None if truth is None else (as_volume(truth, study.fields(), {}), -1, "Truth")
    return _of_fit(folder)


def _of_fit(folder: Path) -> tuple[dict[str, Any], tuple[Volume, int, str] | None]:
    """A fit's figures are the medians over its regions, or over its fitted voxels."""
    if (folder / "parameters.tsv").is_file():
        with reading(folder / "parameters.tsv") as file, parsing():
            columns = pd.read_csv(file, sep="\t")
        values = {
            name: columns[name].to_numpy(float) for name in PARAMETER_UNITS if name in columns
        }
        return _medians(values), None
    files = {name: folder / f"{name}.nii.gz" for name in PARAMETER_UNITS}
    maps = {name: read_image(file) for name, file in files.items() if file.is_file()}
    name = next((each for each in (*_SHOWN_FIRST, *maps) if each in maps), None)
    if name is None:
        return {}, None
    # A map has 0 where there is no number, but a fit may find a vB or a k3 of 0 too.
    flags = read_image(folder / "flags.nii.gz").data.astype(int)
    has_number = flags & (Flag.NO_DATA | Flag.IMPLAUSIBLE) == 0
    figures = _medians({key: x.data[has_number | (x.data != 0)] for key, x in maps.items()})
    return figures, (replace(maps[name], units=PARAMETER_UNITS[name]), 0, name)


def _medians(parameters: Mapping[str, np.ndarray]) -> dict[str, Any]:
    known = {name: values[np.isfinite(values)] for name, values in parameters.items()}
    return {f"median_{name}": float(np.median(each)) for name, each in known.items() if each.size}


def _thumbnail(
    volume: Volume, frame: int, name: str, slices: dict[tuple[int, ...], int]
) -> Thumbnail:
    """Jobs with the same grid show the same slice, which `slices` remembers."""
    image = volume.series[frame]
    plane = planes_of(image.shape, axes_of(volume))[0]
    index = slices.setdefault((*image.shape, plane.through), fullest_slice(image, plane))
    subject = name + f", {AXES[plane.through]} {index}" * (len(image) > 1)
    montage = Montage(plane, volume.voxel_size, volume.units)
    return Thumbnail(finite(plane.slices(image)[index]), montage, subject)
