"""The tissue of a fit from a series: its voxels, or the means of its regions."""

from dataclasses import replace

import numpy as np
import torch

from torchrecon.errors import InputError
from torchrecon.io import Volume
from torchrecon.io.images.reading import read_bare_image
from torchrecon.io.images.sidecars import with_corrections
from torchrecon.io.limits import check_memory
from torchrecon.io.tables.sidecar import find_sidecar
from torchrecon.kinetics import Frames
from torchrecon.workflows.fitting.beds import Bed, joined_means
from torchrecon.workflows.fitting.calibration import calibration_of
from torchrecon.workflows.fitting.clock import Clock
from torchrecon.workflows.fitting.image_times import image_times, slice_frames
from torchrecon.workflows.fitting.masks import AIR, object_mask, regions_of
from torchrecon.workflows.fitting.options import FitOptions
from torchrecon.workflows.fitting.tissue import Tissue, sidecars_of, units_of

_SERIES_COPIES = 7  # the series, the curves taken from it, their fits, and a graphical plot


def tissue_of_image(options: FitOptions) -> Tissue:
    """Return the curves of `image=`."""
    file = options.image if isinstance(options.image, str) else None
    sidecar, named = sidecars_of(file, options)
    volume = options.image if file is None else read_bare_image(file)
    if not isinstance(volume, Volume):
        raise InputError("image must be a file, a folder or a torchrecon.io.Volume.")
    _check_dynamic(volume)
    own_units = volume.units or (file and find_sidecar(file).units)
    volume = replace(volume, units=units_of(own_units, sidecar, named, options))
    volume, clock = image_times(with_corrections(volume, sidecar), sidecar, options)
    volume, scale, of_calibration = calibration_of(volume, options)
    notices = (*volume.notices, *clock.notices, *of_calibration)
    mask = object_mask(volume) if options.mask is None else regions_of(options, "mask", volume) > 0
    if options.mask is None and options.labels is None and volume.series[:, ~mask].any():
        notices += (
            f"{(~mask).sum():,} voxels with under {AIR:.0%} of the object's activity are not "
            "fitted. Choose the voxels yourself with mask=FILE.",
        )
    columns, names = _columns(mask, volume, options)
    beds = _beds(volume, columns, clock, scale, means=bool(names))
    if not beds:
        raise InputError("No voxel has signal. Check the image and the mask.")
    curves = beds[0].curves if len(beds) == 1 else joined_means(beds, [bed.curves for bed in beds])
    if len(beds) > 1 and names:
        notices += (
            "A region whose slices have different times is fitted in parts, each at its own "
            "times, and gets their mean. Its curves are shown at the times of the latest slice.",
        )
    pool = None
    if options.blood_mask is not None:
        inside = regions_of(options, "blood_mask", volume) > 0
        pool = _pool(_beds(volume, inside - 1, clock, scale, means=True))
    return Tissue(
        source=options.name_of("image"),
        file=file,
        curves=curves,
        frames=max((bed.frames for bed in beds), key=lambda frames: float(frames.end[-1])),
        units=volume.units,
        clock=clock,
        notices=notices,
        names=names,
        volume=volume,
        mask=mask,
        beds=tuple(beds) if len(beds) > 1 else (),
        blood_pool=pool,
    )


def _check_dynamic(volume: Volume) -> None:
    series = volume.series
    if volume.gated:
        raise InputError(
            "The series is gated: its frames are phases of the heartbeat or of breathing. A "
            "kinetic fit needs a dynamic series, whose frames follow one another in time."
        )
    if len(series) == 1:
        raise InputError("The image has one frame. A kinetic fit needs a dynamic (4D) series.")
    check_memory(_SERIES_COPIES * series.nbytes, f"Fitting a series of shape {series.shape}")


def _columns(
    mask: np.ndarray, volume: Volume, options: FitOptions
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the number of the curve that each voxel belongs to, or -1, and the regions' names."""
    if options.labels is None:
        return np.where(mask, mask.cumsum().reshape(mask.shape) - 1, -1), ()
    labels = regions_of(options, "labels", volume) * (options.mask is None or mask)
    if (labels % 1).any():
        raise InputError(
            f"{options.name_of('labels')} is no region map: its values must be whole numbers."
        )
    numbers = np.unique(labels[labels > 0])
    columns = np.where(labels > 0, np.searchsorted(numbers, labels), -1)
    return columns, tuple(str(int(number)) for number in numbers)


def _beds(
    volume: Volume, columns: np.ndarray, clock: Clock, scale: float, *, means: bool
) -> list[Bed]:
    """Return the corrected curves of `columns`, for each set of slices that share their times."""
    beds = []
    for frames, slices in slice_frames(volume):
        here = np.where(slices[:, None, None], columns, -1)
        present, voxels = np.unique(here[here >= 0], return_counts=True)
        if not len(present):
            continue
        if means:
            curves = np.array([_mean_curve(volume.series, here == each) for each in present]).T
        else:
            curves = volume.series[:, here >= 0].astype(np.result_type(volume.data, np.float32))
        values = torch.from_numpy(curves)
        values *= scale * clock.factors(frames)[:, None].to(values)
        beds.append(Bed(clock.frames(frames), values, *map(torch.from_numpy, (present, voxels))))
    return beds


def _pool(beds: list[Bed]) -> tuple[torch.Tensor, Frames]:
    """Return the mean curve of one region, and the mean of its voxels' times."""
    share = torch.cat([bed.voxels for bed in beds]).double()
    share /= share.sum()
    start = share @ torch.stack([bed.frames.start for bed in beds])
    duration = share @ torch.stack([bed.frames.duration for bed in beds])
    return joined_means(beds, [bed.curves for bed in beds])[:, 0], Frames(start, duration)


def _mean_curve(series: np.ndarray, region: np.ndarray) -> np.ndarray:
    return np.ma.masked_invalid(series[:, region].astype(float)).mean(1).filled(np.nan)
