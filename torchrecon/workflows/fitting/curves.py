"""The tissue of a fit from a table of region curves."""

from typing import Any

import numpy as np
import torch

from torchrecon.errors import InputError
from torchrecon.io.tables.curves import RegionCurves, read_curves
from torchrecon.io.tables.sidecar_times import declared_decay, frames_lag
from torchrecon.io.units import activity_factor
from torchrecon.kinetics import Frames
from torchrecon.workflows.fitting.clock import clock_of
from torchrecon.workflows.fitting.names import label_names, name_of, named, regions_called
from torchrecon.workflows.fitting.options import FitOptions
from torchrecon.workflows.fitting.tissue import (
    ReferenceRegion,
    Tissue,
    given_frames,
    sidecars_of,
    units_of,
)


def tissue_of_table(options: FitOptions) -> Tissue:
    """Return the curves of `tacs=`."""
    file = options.tacs if isinstance(options.tacs, str) else None
    sidecar, explicit = sidecars_of(file, options)
    for name in ("mask", "labels", "blood_mask", "calibration", "gtm_fwhm"):
        if getattr(options, name) is not None:
            raise InputError(f"{name}= goes with image=, not with a table. Leave it out.")
    notices: list[str] = []
    frames = given_frames(options.frames, notices)
    table = options.tacs
    choice: dict[str, Any] = {
        "columns": options.columns,
        "select": options.select,
        "until": options.until,
        "frames": frames,
    }
    if file is not None:
        table = read_curves(file, regions=options.regions, **choice)
    elif frames is not None:
        raise InputError("These curves have their frames. Leave out frames=.")
    if not isinstance(table, RegionCurves):
        raise InputError("tacs must be a file, or what torchrecon.io.read_curves returns.")
    notices += table.notices
    sidecar = table.sidecar | sidecar
    frames = table.frames
    if frames.start[0] == 0:  # the table has the times of its image's sidecar
        frames = Frames(frames.start + frames_lag(sidecar), frames.duration)
    units = units_of(table.units, sidecar, explicit, options)
    decay = declared_decay(sidecar, frames, notices).in_unit(units)
    clock = clock_of(frames, decay, options, time_zero=-(decay.injection or 0.0))
    factors, frames = clock.factors(frames)[:, None], clock.frames(frames)
    labels = label_names(options, notices)
    reference = None
    if options.reference is not None:
        # The reference need not be among the regions that are fitted.
        whole = read_curves(file, **choice) if file and options.regions else table
        name, curve = _reference(whole, options, labels, notices)
        unit = activity_factor(whole.units, table.units)
        reference = ReferenceRegion(name, torch.from_numpy(unit * curve) * factors[:, 0], frames)
    names, aliases = named(table.names, labels, options, notices)
    return Tissue(
        source=options.name_of("tacs"),
        file=file,
        curves=torch.from_numpy(table.values) * factors,
        frames=frames,
        units=units,
        clock=clock,
        notices=(*notices, *clock.notices),
        names=names,
        weights=table.weights,
        reference=reference,
        aliases=aliases,
        sidecar=sidecar,
    )


def _reference(
    table: RegionCurves, options: FitOptions, labels: dict[int, str], notices: list[str]
) -> tuple[str, np.ndarray]:
    if not isinstance(options.reference, str | list):
        raise InputError("With a table, reference= is the name of one of its regions.")
    names = [name_of(heading, labels) for heading in table.names]
    chosen = regions_called(options.reference, table.names, names, "reference")
    if len(chosen) > 1:
        notices.append(
            f"The reference is the plain mean of {len(chosen)} curves, since a table does not "
            "give the sizes of its regions."
        )
    return " + ".join(names[index] for index in chosen), table.values[:, chosen].mean(1)
