"""The tissue of a fit from a series: its voxels, or the means of its regions."""

import numpy as np
import torch

from torchrecon.errors import InputError
from torchrecon.io import Volume, read_frames, read_image
from torchrecon.io.arrays.hdf5 import as_numpy
from torchrecon.io.files import reading
from torchrecon.io.images.decay import decay_correction
from torchrecon.io.limits import check_memory
from torchrecon.io.tables.sidecar import Sidecar
from torchrecon.kinetics import Frames
from torchrecon.workflows.fitting.options import FitOptions
from torchrecon.workflows.fitting.tissue import Tissue, sidecars_of, units_of

_AIR = 0.01
_SERIES_COPIES = 7  # the series, the curves taken from it, their fits, and a graphical plot


def tissue_of_image(options: FitOptions) -> Tissue:
    """Return the curves of `image=`."""
    file = options.image if isinstance(options.image, str) else None
    sidecar, named = sidecars_of(file, options)
    volume = options.image if file is None else read_image(file)
    if not isinstance(volume, Volume):
        raise InputError("image must be a file, a folder or a torchrecon.io.Volume.")
    series = volume.series
    if len(series) == 1:
        raise InputError("The image has one frame. A kinetic fit needs a dynamic (4D) series.")
    check_memory(_SERIES_COPIES * series.nbytes, f"Fitting a series of shape {series.shape}")
    frames, notices = _frames_of(volume, sidecar, options)
    mask = (
        _object(series, frames) if options.mask is None else _regions(options, "mask", volume) > 0
    )
    if options.mask is None and options.labels is None and series[:, ~mask].any():
        notices += (
            f"{(~mask).sum():,} voxels with under {_AIR:.0%} of the object's activity are not "
            "fitted. Choose the voxels yourself with mask=FILE.",
        )
    names: tuple[str, ...] = ()
    if options.labels is None:
        curves = series[:, mask]
    else:
        labels = _regions(options, "labels", volume) * (options.mask is None or mask)
        if (labels % 1).any():
            raise InputError(
                f"{options.name_of('labels')} is no region map: its values must be whole numbers."
            )
        numbers = np.unique(labels[labels > 0])
        names = tuple(str(int(number)) for number in numbers)
        curves = np.array([_mean_curve(series, labels == number) for number in numbers]).T
    if not curves.size:
        raise InputError("No voxel has signal. Check the image and the mask.")
    factors, decay = decay_correction(sidecar, frames, options.half_life, options.decay_corrected)
    pool = None
    if options.blood_mask is not None:
        inside = _regions(options, "blood_mask", volume) > 0
        pool = torch.from_numpy(_mean_curve(series, inside)) * factors
    values = torch.from_numpy(curves)
    values = values if values.is_floating_point() else values.float()
    return Tissue(
        source=options.name_of("image"),
        file=file,
        curves=values * factors[:, None].to(values),
        frames=frames,
        units=units_of(volume.units, sidecar, named, options),
        sidecar=sidecar,
        notices=(*volume.notices, *notices, *decay),
        names=names,
        volume=volume,
        mask=mask,
        blood_pool=pool,
    )


def _frames_of(
    volume: Volume, sidecar: Sidecar, options: FitOptions
) -> tuple[Frames, tuple[str, ...]]:
    frames: Frames | None = None
    notices: tuple[str, ...] = ()
    if isinstance(options.frames, Frames):
        frames = options.frames
    elif options.frames is not None:
        with reading(str(options.frames)) as path:
            frames, notices = read_frames(path)
    elif options.sidecar is not None:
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
            f"The series has {len(volume.series)} frames, but {options.frames or options.sidecar} "
            f"has times for {len(frames)}. Check that they belong together."
        )
    return frames, notices


def _object(series: np.ndarray, frames: Frames) -> np.ndarray:
    """Return where the series is more than air. Its rates there would be noise over nothing."""
    area = np.tensordot(frames.duration.numpy(), np.nan_to_num(series, posinf=0, neginf=0), 1)
    return area > (_AIR * np.quantile(area[area > 0], 0.9) if (area > 0).any() else 0)


def _regions(options: FitOptions, option: str, volume: Volume) -> np.ndarray:
    given, path, shape = getattr(options, option), options.name_of(option), volume.series.shape[1:]
    regions = read_image(given) if isinstance(given, str) else given
    if not isinstance(regions, Volume):
        values = np.asarray(as_numpy(given))
        regions = Volume(values[None] if values.ndim == 2 else values, volume.voxel_size)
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
