"""A finished fit, and its files."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from torchrecon.io import Volume, write_nifti
from torchrecon.io.atomic import write_text
from torchrecon.io.tables.table import write_table
from torchrecon.kinetics import Fit, Flag, InputFunction
from torchrecon.report.fit import FitRun, fit_report
from torchrecon.workflows.fitting.tissue import Tissue


@dataclass(frozen=True, eq=False)
class TissueFit(Fit):
    """What `torchrecon.fit` returns: a `kinetics.Fit`, with one value a region or fitted voxel.

    Attributes:
        model: Its name.
        tissue: The curves as they were fitted, with their `frames` and `units`.
        blood: The input function as it was used: in the tissue's unit, and delayed.
        notices: What was assumed, and what should be checked, in sentences.
        settings: The options that gave this fit.
    """

    model: str = field(kw_only=True)
    tissue: Tissue = field(kw_only=True, repr=False)
    blood: InputFunction = field(kw_only=True)
    notices: tuple[str, ...] = field(kw_only=True)
    settings: dict[str, Any] = field(kw_only=True, repr=False)

    @property
    def names(self) -> tuple[str, ...]:
        """The regions, in the order of the values. A fit of voxels has none."""
        return self.tissue.names

    @property
    def maps(self) -> dict[str, Volume]:
        """For a fit of voxels: each parameter, `residual` and `flags` on the series' grid."""
        volume, mask = self.tissue.volume, self.tissue.mask
        if self.names or volume is None or mask is None:
            return {}
        found = {**self.parameters, "residual": self.residual, "flags": self.flags}
        images = {name: self.tissue.on_grid(values) for name, values in found.items()}
        images["flags"][~mask] = Flag.NO_DATA
        return {name: volume.with_map(image) for name, image in images.items()}


def write_fit(folder: Path, fit: TissueFit) -> None:
    """Write the tables of regions or the maps of voxels, and report.html."""
    tissue, maps = fit.tissue, fit.maps
    if fit.names:
        _write_tables(folder, fit)
    for name, volume in maps.items():
        write_nifti(folder / f"{name}.nii.gz", volume)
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
    )
    write_text(folder / "report.html", fit_report(run, tissue.source, fit.notices, fit.settings))


def _write_tables(folder: Path, fit: TissueFit) -> None:
    frames = fit.tissue.frames
    values = (each.tolist() for each in fit.parameters.values())
    rows = zip(fit.names, *values, strict=True)
    write_table(folder / "parameters.tsv", ["region", *fit.parameters], rows)
    flags = (Flag(each).describe() for each in fit.flags.tolist())
    quality = zip(fit.names, fit.residual.tolist(), flags, strict=True)
    write_table(folder / "quality.tsv", ["region", "residual", "flag"], quality)
    fitted = torch.column_stack([frames.start, frames.end, fit.fitted])
    write_table(folder / "fitted.tsv", ["frame_start", "frame_end", *fit.names], fitted.tolist())
