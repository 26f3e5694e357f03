"""The tissue of a fit from a table of region curves."""

import torch

from torchrecon.errors import InputError
from torchrecon.io.images.decay import decay_correction
from torchrecon.io.tables.curves import RegionCurves, read_curves
from torchrecon.workflows.fitting.options import FitOptions
from torchrecon.workflows.fitting.tissue import Tissue, sidecars_of, units_of


def tissue_of_table(options: FitOptions) -> Tissue:
    """Return the curves of `tacs=`."""
    file = options.tacs if isinstance(options.tacs, str) else None
    sidecar, named = sidecars_of(file, options)
    for name in ("mask", "labels", "blood_mask", "frames"):
        if getattr(options, name) is not None:
            raise InputError(f"{name}= goes with image=, not with a table. Leave it out.")
    table = options.tacs if file is None else read_curves(file)
    if not isinstance(table, RegionCurves):
        raise InputError("tacs must be a file, or what torchrecon.io.read_curves returns.")
    factors, notices = decay_correction(
        sidecar, table.frames, options.half_life, options.decay_corrected
    )
    return Tissue(
        source=options.name_of("tacs"),
        file=file,
        curves=torch.from_numpy(table.values) * factors[:, None],
        frames=table.frames,
        units=units_of(table.units, sidecar, named, options),
        sidecar=sidecar,
        notices=(*table.notices, *notices),
        names=table.names,
        weights=table.weights,
    )
