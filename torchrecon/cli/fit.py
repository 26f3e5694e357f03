"""`torchrecon fit`: from a series or region curves, and blood, to kinetic parameters."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig
from rich.console import Console

from torchrecon.cli import console
from torchrecon.cli.common_options import applicable
from torchrecon.cli.fit_blood import read_input
from torchrecon.cli.fit_tissue import Tissue, read_tissue
from torchrecon.cli.output import OutputFolder
from torchrecon.cli.settings import plain
from torchrecon.errors import InputError, check_choice
from torchrecon.io.atomic import write_text
from torchrecon.io.files import reading
from torchrecon.io.images.decay import known_half_life
from torchrecon.io.images.nifti import write_nifti
from torchrecon.io.stored.results import result_in
from torchrecon.io.tables.table import write_table
from torchrecon.kinetics import Fit, Flag, InputFunction, fit, fit_delay
from torchrecon.kinetics.fitting import options_of
from torchrecon.kinetics.graphical import default_t_star
from torchrecon.kinetics.nonlinear import RATES
from torchrecon.report.fit import FitRun, fit_report

_DELAY_RANGE = 60.0
_LATE_START = 0.05  # as a share of the scan


def run(config: DictConfig) -> None:
    """Fit one model to a table or a series, and write the results."""
    output = OutputFolder(config)
    tissue = read_tissue(config)
    blood, blood_notices = read_input(config, tissue)
    options = applicable("model", plain(config.model), options_of(config.model.name))
    model = options.pop("name")
    if options.get("t_star", 0) is None:
        options["t_star"] = default_t_star(tissue.frames)
    with reading(tissue.source):
        weights = _weights(config, tissue)
        blood, delay_notices = _delayed(blood, config.delay, tissue, model)
        notices = (*tissue.notices, *blood_notices, *delay_notices, *_late_start(model, tissue))
        for notice in notices:
            console.notice(notice)
        with Console(stderr=True).status(f"Fitting {model}") as status:
            options["progress"] = lambda done, total: status.update(f"Fitted {done} of {total}")
            result = fit(model, tissue.curves, blood, tissue.frames, weights=weights, **options)
        if (result.flags == Flag.NO_DATA).all():
            raise InputError("No curve has signal in enough frames to be fitted. Check the data.")
    doubts = _doubts(result, tissue)

    fit_run = FitRun(model, result, tissue.curves, tissue.frames, blood, tissue.units, tissue.names)
    settings = plain(config)
    settings["model"] |= {name: options[name] for name in options.keys() & {"t_star"}}
    with output.publish(result_in(Path(tissue.source))) as folder:
        if tissue.names:
            _write_tables(folder, fit_run)
        else:
            fit_run = _write_maps(folder, fit_run, tissue)
        page = fit_report(fit_run, tissue.source, notices + doubts, settings)
        write_text(folder / "report.html", page)
    for doubt in doubts:
        console.notice(doubt)
    what = f"{tissue.curves.shape[1]:,} {'regions' if tissue.names else 'voxels'}"
    console.say(f"Fitted {model} to {what}: {', '.join(result.parameters)}.")
    console.say(f"The results are in {output.path}. Open {output.path / 'report.html'}")


def _weights(config: DictConfig, tissue: Tissue) -> Any:
    choice = check_choice("weights", config.weights, ("auto", "duration", "decay", "uniform"))
    if choice == "auto" and tissue.weights is not None:
        return tissue.weights
    if choice == "decay":
        half_life = known_half_life(tissue.sidecar, config.half_life, "weights=decay was chosen")
        return tissue.frames.duration * 2 ** (-tissue.frames.middle / half_life)
    return torch.ones(len(tissue.frames)) if choice == "uniform" else tissue.frames.duration


def _delayed(
    blood: InputFunction, delay: Any, tissue: Tissue, model: str
) -> tuple[InputFunction, tuple[str, ...]]:
    if delay != "auto":
        if type(delay) not in (int, float) or not math.isfinite(delay):
            raise InputError(f"delay must be a number of seconds or auto, not {delay!r}.")
        return blood.delayed(delay), ()
    mean, model = tissue.curves.nanmean(1), model if model in RATES else "2tcm"
    found = fit_delay(mean, blood, tissue.frames, model=model, within=_DELAY_RANGE)
    edge = " That is the limit of the search: check the times." * (abs(found) >= _DELAY_RANGE)
    return blood.delayed(found), (f"The fitted delay is {found:.1f} s.{edge}",)


def _late_start(model: str, tissue: Tissue) -> tuple[str, ...]:
    start, end = float(tissue.frames.start[0]), float(tissue.frames.end[-1])
    if model != "logan" or start < _LATE_START * end:
        return ()
    return (
        f"The first frame starts at {start:g} s, but Logan's plot needs the tissue's area from the "
        "injection. It is taken to rise evenly until then, which biases VT: prefer 1tcm or 2tcm.",
    )


def _doubts(result: Fit, tissue: Tissue) -> tuple[str, ...]:
    """Return a sentence for each flag that was raised."""
    sentences = []
    for reason in Flag:
        flagged = (result.flags & reason).nonzero()[:, 0].tolist()
        if flagged:
            names = [tissue.names[index] for index in flagged[:6]] if tissue.names else []
            listed = ", ".join(names + ["..."] * (len(flagged) > 6))
            where = f": {listed}. See quality.tsv" if names else ". See flags.nii.gz"
            count = f"{len(flagged):,} of {len(result.flags):,}"
            sentences.append(f"{count} fits are flagged '{reason.describe()}'{where}.")
    return tuple(sentences)


def _write_tables(folder: Path, run: FitRun) -> None:
    result, frames = run.result, run.frames
    values = (each.tolist() for each in result.parameters.values())
    rows = zip(run.names, *values, strict=True)
    write_table(folder / "parameters.tsv", ["region", *result.parameters], rows)
    flags = (Flag(each).describe() for each in result.flags.tolist())
    quality = zip(run.names, result.residual.tolist(), flags, strict=True)
    write_table(folder / "quality.tsv", ["region", "residual", "flag"], quality)
    fitted = torch.column_stack([frames.start, frames.end, result.fitted])
    write_table(folder / "fitted.tsv", ["frame_start", "frame_end", *run.names], fitted.tolist())


def _write_maps(folder: Path, run: FitRun, tissue: Tissue) -> FitRun:
    assert tissue.volume is not None and tissue.mask is not None
    found = {**run.result.parameters, "residual": run.result.residual, "flags": run.result.flags}
    maps = {name: tissue.on_grid(values) for name, values in found.items()}
    maps["flags"][~tissue.mask] = Flag.NO_DATA
    for name, image in maps.items():
        write_nifti(folder / f"{name}.nii.gz", tissue.volume.with_map(image))
    return replace(run, maps=maps, voxel_size=tissue.volume.voxel_size)
