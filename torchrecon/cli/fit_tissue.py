"""The tissue curves that `torchrecon fit` is given: a table, or the voxels of a series."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor

from torchrecon.cli.settings import flag
from torchrecon.errors import InputError
from torchrecon.io import Volume, read_curves, read_frames, read_image
from torchrecon.io.files import reading
from torchrecon.io.images.decay import decay_correction
from torchrecon.io.limits import check_memory
from torchrecon.io.tables.sidecar import Sidecar, find_sidecar, read_sidecar
from torchrecon.io.units import same_unit
from torchrecon.kinetics import Frames

_AIR = 0.01
_SERIES_COPIES = 7  # the series, the curves taken from it, their fits, and a graphical plot


@dataclass(frozen=True, eq=False, kw_only=True)
class Tissue:
    """Curves to fit, `(frames, count)`: named regions, or the voxels of `volume` in `mask`.

    Attributes:
        blood_pool: The mean curve within `blood_mask=`, if that was given.
    """

    source: str
    curves: Tensor
    frames: Frames
    units: str | None
    sidecar: Sidecar
    notices: tuple[str, ...]
    names: tuple[str, ...] = ()
    weights: np.ndarray | None = None
    volume: Volume | None = None
    mask: np.ndarray | None = None
    blood_pool: Tensor | None = None

    def on_grid(self, values: Tensor) -> np.ndarray:
        """Return a value a voxel as an image, with 0 outside the mask and for failed fits."""
        assert self.mask is not None
        image = np.zeros(self.mask.shape, values.numpy().dtype)
        image[self.mask] = values.nan_to_num(0, 0, 0).numpy()
        return image


def read_tissue(config: DictConfig) -> Tissue:
    """Return the curves of `tacs=` or `image=`, corrected for decay to time 0."""
    if (config.image is None) == (config.tacs is None):
        raise InputError(
            "Give either image=FILE, a 4D series, or tacs=FILE, a table of region curves."
        )
    with reading(str(config.tacs or config.image)) as path:
        sidecar = find_sidecar(path)
    named = Sidecar()
    if config.sidecar is not None:
        with reading(str(config.sidecar)) as given:
            named = read_sidecar(given)
    sidecar |= named
    with reading(path):
        tissue = (_from_image if config.tacs is None else _from_table)(str(path), sidecar, config)
        corrected = None if config.decay_corrected is None else flag(config, "decay_corrected")
        factors, notices = decay_correction(sidecar, tissue.frames, config.half_life, corrected)
    return replace(
        tissue,
        curves=tissue.curves * factors[:, None].to(tissue.curves),
        blood_pool=None if tissue.blood_pool is None else tissue.blood_pool * factors,
        units=_units_of(tissue, named, config),
        notices=(*tissue.notices, *notices),
    )


def _units_of(tissue: Tissue, named: Sidecar, config: DictConfig) -> str | None:
    if config.units:
        return str(config.units)
    own, given = tissue.units, named.units
    if own and given and not same_unit(own, given):
        raise InputError(
            f"{tissue.source} is declared to be in {own}, but {config.sidecar} says {given}. "
            "Correct one of them, or choose with units=."
        )
    return own or tissue.sidecar.units


def _from_table(path: str, sidecar: Sidecar, config: DictConfig) -> Tissue:
    for name in ("mask", "labels", "blood_mask", "frames"):
        if config[name] is not None:
            raise InputError(f"{name}= goes with image=, not with a table. Leave it out.")
    table = read_curves(path)
    return Tissue(
        source=path,
        curves=torch.from_numpy(table.values),
        frames=table.frames,
        units=table.units,
        sidecar=sidecar,
        notices=table.notices,
        names=table.names,
        weights=table.weights,
    )


def _from_image(path: str, sidecar: Sidecar, config: DictConfig) -> Tissue:
    volume = read_image(path)
    series = volume.series
    if len(series) == 1:
        raise InputError("The image has one frame. A kinetic fit needs a dynamic (4D) series.")
    check_memory(_SERIES_COPIES * series.nbytes, f"Fitting a series of shape {series.shape}")
    frames, notices = _frames_of(volume, sidecar, config)
    mask = _object(series, frames) if config.mask is None else _regions(config.mask, volume) > 0
    if config.mask is None and config.labels is None and series[:, ~mask].any():
        notices += (
            f"{(~mask).sum():,} voxels with under {_AIR:.0%} of the object's activity are not "
            "fitted. Choose the voxels yourself with mask=FILE.",
        )
    names: tuple[str, ...] = ()
    if config.labels is None:
        curves = series[:, mask]
    else:
        labels = _regions(config.labels, volume) * (config.mask is None or mask)
        if (labels % 1).any():
            raise InputError(f"{config.labels} is no region map: its values must be whole numbers.")
        numbers = np.unique(labels[labels > 0])
        names = tuple(str(int(number)) for number in numbers)
        curves = np.array([_mean_curve(series, labels == number) for number in numbers]).T
    if not curves.size:
        raise InputError("No voxel has signal. Check the image and the mask.")
    pool = config.blood_mask and _mean_curve(series, _regions(config.blood_mask, volume) > 0)
    return Tissue(
        source=path,
        curves=torch.from_numpy(curves),
        frames=frames,
        units=volume.units,
        sidecar=sidecar,
        notices=(*volume.notices, *notices),
        names=names,
        volume=volume,
        mask=mask,
        blood_pool=None if pool is None else torch.from_numpy(pool),
    )


def _frames_of(
    volume: Volume, sidecar: Sidecar, config: DictConfig
) -> tuple[Frames, tuple[str, ...]]:
    frames: Frames | None = None
    notices: tuple[str, ...] = ()
    if config.frames is not None:
        with reading(str(config.frames)) as path:
            frames, notices = read_frames(path)
    elif config.sidecar is not None:
        frames = sidecar.frames()
    if frames is None and volume.frame_start is not None and volume.frame_duration is not None:
        frames = Frames(volume.frame_start, volume.frame_duration)
    if frames is None:
        raise InputError(
            "The series has no frame times. Put a sidecar of the same name beside it, with "
            "FrameTimesStart and FrameDuration, or give frames=FILE."
        )
    if len(frames) != len(volume.series):
        raise InputError(
            f"The series has {len(volume.series)} frames, but {config.frames or config.sidecar} "
            f"has times for {len(frames)}. Check that they belong together."
        )
    return frames, notices


def _object(series: np.ndarray, frames: Frames) -> np.ndarray:
    """Return where the series is more than air. Its rates there would be noise over nothing."""
    area = np.tensordot(frames.duration.numpy(), np.nan_to_num(series, posinf=0, neginf=0), 1)
    return area > (_AIR * np.quantile(area[area > 0], 0.9) if (area > 0).any() else 0)


def _regions(path: str, volume: Volume) -> np.ndarray:
    regions, shape = read_image(str(path)), volume.series.shape[1:]
    placed = regions.affine is not None and volume.affine is not None
    if regions.series.shape != (1, *shape) or (placed and not _same_place(regions, volume)):
        raise InputError(
            f"{path}, of shape {regions.data.shape}, is not on the series' grid of {shape}, or "
            "lies elsewhere in space. Resample it to the series."
        )
    if not (regions.data > 0).any():
        raise InputError(f"{path} marks no voxel. Check that it is the right file.")
    return np.nan_to_num(regions.series[0])


def _same_place(first: Volume, second: Volume) -> bool:
    """Compare the voxel sizes and the middles, which do not depend on a file's order of axes."""

    def middle(volume: Volume) -> np.ndarray:
        assert volume.affine is not None
        sides = np.array(volume.series.shape[:0:-1])
        stored = sides[np.abs(volume.affine[:3, :3]).argmax(0)]
        return volume.affine @ [*(stored - 1) / 2, 1]

    near = np.abs(middle(first) - middle(second)).max() < max(second.voxel_size) / 2
    return bool(near) and np.allclose(first.voxel_size, second.voxel_size, rtol=0.01)


def _mean_curve(series: np.ndarray, region: np.ndarray) -> np.ndarray:
    return np.ma.masked_invalid(series[:, region].astype(float)).mean(1).filled(np.nan)
