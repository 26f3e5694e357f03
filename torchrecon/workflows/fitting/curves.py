"""The tissue of a fit from a table of region curves."""

import torch

from torchrecon.errors import InputError
from torchrecon.io.tables.curves import RegionCurves, read_curves
from torchrecon.io.tables.sidecar_times import (
    declared_decay,
    frames_lag,
)
from torchrecon.kinetics import Frames
from torchrecon.workflows.fitting.clock import clock_of
from torchrecon.workflows.fitting.options import FitOptions
from torchrecon.workflows.fitting.tissue import Tissue, given_frames, sidecars_of, units_of


def tissue_of_table(options: FitOptions) -> Tissue:
    """Return the curves of `tacs=`."""
    file = options.tacs if isinstance(options.tacs, str) else None
    sidecar, named = sidecars_of(file, options)
    for name in ("mask", "labels", "blood_mask", "calibration"):
        if getattr(options, name) is not None:
            raise InputError(f"{name}= goes with image=, not with a table. Leave it out.")
    notices: list[str] = []
    frames = given_frames(options.frames, notices)
    table = options.tacs
    if file is not None:
        table = read_curves(
            file,
            columns=options.columns,
            regions=options.regions,
            select=options.select,
            frames=frames,
            until=options.until,
        )
    elif frames is not None:
        raise InputError("These curves have their frames. Leave out frames=.")
    if not isinstance(table, RegionCurves):
        raise InputError("tacs must be a file, or what torchrecon.io.read_curves returns.")
    notices += table.notices
    sidecar = table.sidecar | sidecar
    frames = table.frames
    if frames.start[0] == 0:  # the table has the times of its image's sidecar
        frames = Frames(frames.start + frames_lag(sidecar), frames.duration)
    units = units_of(table.units, sidecar, named, options)
    decay = declared_decay(sidecar, frames, notices).in_unit(units)
    clock = clock_of(frames, decay, options, time_zero=-(decay.injection or 0.0))
    return Tissue(
        source=options.name_of("tacs"),
        file=file,
        curves=torch.from_numpy(table.values) * clock.factors(frames)[:, None],
        frames=clock.frames(frames),
        units=units,
        clock=clock,
        notices=(*notices, *clock.notices),
        names=table.names,
        weights=table.weights,
    )
