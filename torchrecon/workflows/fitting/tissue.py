"""The tissue curves of a fit, whether they come from a table or from a series."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.geometry import Motion
from torchrecon.io import Volume
from torchrecon.io.files import reading
from torchrecon.io.tables.frame_files import frames_beside, read_frames, sif_sidecar
from torchrecon.io.tables.sidecar import Sidecar, find_sidecar, read_sidecar
from torchrecon.io.units import same_unit
from torchrecon.kinetics import Frames
from torchrecon.kinetics.convolution import Convolution
from torchrecon.kinetics.reference import Reference
from torchrecon.workflows.fitting.beds import Bed
from torchrecon.workflows.fitting.clock import Clock
from torchrecon.workflows.fitting.options import File, FitOptions


@dataclass(frozen=True, eq=False)
class ReferenceRegion:
    """The curve that a reference model is fitted against, corrected as the tissue is."""

    name: str
    curve: Tensor
    frames: Frames

    def during(self, frames: Frames) -> Tensor:
        """Return its means in these frames, which in a whole-body scan may be another bed's."""
        if frames.start.allclose(self.frames.start) and frames.end.allclose(self.frames.end):
            return self.curve
        continuous = Reference(self.curve, self.frames).as_input()
        return Convolution(continuous.extrapolated(float(frames.end[-1])), frames).plasma


@dataclass(frozen=True, eq=False, kw_only=True)
class Tissue:
    """Curves to fit, `(frames, count)`: named regions, or the voxels of `volume` in `mask`.

    They are corrected for decay to time 0, the injection.

    Attributes:
        source: What messages call them: their file, if they have one.
        file: That file.
        frames: From the injection. With several `beds`, they are those of the latest.
        beds: The curves again, split by their times, where not all slices have the same.
        blood_pool: The mean curve within `blood_mask=` and its frames, if that was given.
        reference: The region of `reference=`, if that was given.
        aliases: A second column for the regions, as its heading and its values.
        sidecar: All that the sidecars say.
        motion: What `motion=` has taken out of `volume`.
    """

    source: str
    file: str | None
    curves: Tensor
    frames: Frames
    units: str | None
    clock: Clock
    notices: tuple[str, ...]
    names: tuple[str, ...] = ()
    weights: np.ndarray | None = None
    volume: Volume | None = None
    mask: np.ndarray | None = None
    beds: tuple[Bed, ...] = ()
    blood_pool: tuple[Tensor, Frames] | None = None
    reference: ReferenceRegion | None = None
    aliases: dict[str, tuple[str, ...]] = field(default_factory=dict)
    sidecar: Sidecar = field(default_factory=Sidecar)
    motion: Motion | None = None

    def on_grid(self, values: Tensor) -> np.ndarray:
        """Return a value a voxel as an image, with 0 outside the mask and for failed fits."""
        assert self.mask is not None
        image = np.zeros(self.mask.shape, values.numpy().dtype)
        image[self.mask] = values.nan_to_num(0, 0, 0).numpy()
        return image


def sidecars_of(file: str | None, options: FitOptions) -> tuple[Sidecar, Sidecar]:
    """Return all that the sidecars of the tissue's file say, and what `sidecar=` says alone."""
    found, named = Sidecar(), Sidecar()
    if file is not None:
        with reading(file) as path:
            found = find_sidecar(path)
    frames_file = options.frames or (file and frames_beside(file))
    if frames_file and isinstance(frames_file, str | Path):
        with reading(frames_file) as path:
            found = sif_sidecar(path) | found
    if options.sidecar is not None:
        with reading(str(options.sidecar)) as path:
            named = read_sidecar(path)
    return (options.inherited or Sidecar()) | found | named, named


def given_frames(frames: File | Frames | None, notices: list[str]) -> Frames | None:
    """Return frames that are given as they are, or as a file."""
    if frames is None or isinstance(frames, Frames):
        return frames
    with reading(str(frames)) as path:
        found, assumed = read_frames(path)
    notices += assumed
    return found


def units_of(own: str | None, sidecar: Sidecar, named: Sidecar, options: FitOptions) -> str | None:
    """Return the tissue's unit: that of `units=`, else its file's `own`, else a sidecar's."""
    if options.units:
        return options.units
    if own and named.units and not same_unit(own, named.units):
        raise InputError(
            f"The tissue is declared to be in {own}, but {options.sidecar} says {named.units}. "
            "Correct one of them, or choose with units=."
        )
    return own or sidecar.units
