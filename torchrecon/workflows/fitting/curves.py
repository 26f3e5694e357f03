"""The tissue of a fit from a table of region curves."""

import torch

from torchrecon.errors import InputError
from torchrecon.io.tables.curves import RegionCurves, read_curves
from torchrecon.workflows.fitting.clock import clock_of
from torchrecon.workflows.fitting.options import FitOptions
from torchrecon.workflows.fitting.tissue import Tissue, sidecars_of, units_of


def tissue_of_table(options: FitOptions) -> Tissue:
    """Return the curves of `tacs=`."""
    file = options.tacs if isinstance(options.tacs, str) else None
    sidecar, named = sidecars_of(file, options)
    for name in ("mask", "labels", "blood_mask", "frames", "calibration"):
        if getattr(options, name) is not None:
            raise InputError(f"{name}= goes with image=, not with a table. Leave it out.")
    table = options.tacs if file is None else read_curves(file)
    if not isinstance(table, RegionCurves):
        raise InputError("tacs must be a file, or what torchrecon.io.read_curves returns.")
    notices = list(table.notices)
    decay = sidecar.decay(table.frames, notices)
    clock = clock_of(table.frames, decay, options, time_zero=-(decay.injection or 0.0))
    return Tissue(
        source=options.name_of("tacs"),
        file=file,
        curves=torch.from_numpy(table.values) * clock.factors(table.frames)[:, None],
        frames=clock.frames(table.frames),
        units=units_of(table.units, sidecar, named, options),
        clock=clock,
        notices=(*notices, *clock.notices),
        names=table.names,
        weights=table.weights,
    )
