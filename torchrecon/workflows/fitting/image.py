"""The tissue of a fit from a series: its voxels, or the means of its regions."""

from dataclasses import replace

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io import Volume
from torchrecon.io.images.reading import read_bare_image
from torchrecon.io.images.sidecars import with_corrections
from torchrecon.io.limits import check_memory
from torchrecon.io.tables.sidecar import Sidecar, find_sidecar
from torchrecon.io.tables.sidecar_times import declared_frames
from torchrecon.workflows.fitting.beds import joined_means
from torchrecon.workflows.fitting.calibration import calibration_of
from torchrecon.workflows.fitting.image_times import image_times
from torchrecon.workflows.fitting.masks import AIR, object_mask, regions_of
from torchrecon.workflows.fitting.options import FitOptions
from torchrecon.workflows.fitting.realignment import realigned
from torchrecon.workflows.fitting.regions import RegionMap
from torchrecon.workflows.fitting.tissue import ReferenceRegion, Tissue, sidecars_of, units_of

_SERIES_COPIES = 7  # the series, the curves taken from it, their fits, and a graphical plot


def tissue_of_image(options: FitOptions, may_be_static: bool = False) -> Tissue:
    """Return the curves of `image=`, which must have several frames unless it `may_be_static`."""
    file = options.image if isinstance(options.image, str) else None
    sidecar, named = sidecars_of(file, options)
    volume = options.image if file is None else read_bare_image(file)
    if not isinstance(volume, Volume):
        raise InputError("image must be a file, a folder or a torchrecon.io.Volume.")
    _check_dynamic(volume, may_be_static)
    if len(volume.series) == 1 and options.reference is not None:
        volume = _with_some_time(volume, sidecar, options)
    own_units = volume.units or (file and find_sidecar(file).units)
    volume = replace(volume, units=units_of(own_units, sidecar, named, options))
    volume, clock = image_times(with_corrections(volume, sidecar), sidecar, options)
    volume, motion = realigned(volume, options.motion, options.motion_reference)
    volume, scale, of_calibration = calibration_of(volume, options)
    notices = (*volume.notices, *clock.notices, *of_calibration)
    mask = object_mask(volume) if options.mask is None else regions_of(options, "mask", volume) > 0
    regions = RegionMap(volume, clock, scale, options)
    by_region = options.labels is not None and not options.voxels
    if options.mask is None and not by_region and volume.series[:, ~mask].any():
        notices += (
            f"{(~mask).sum():,} voxels with under {AIR:.0%} of the object's activity are not "
            "fitted. Choose the voxels yourself with mask=FILE.",
        )
    beds, names, aliases = regions.means(mask) if by_region else (regions.voxels(mask), (), {})
    if not beds:
        raise InputError("No voxel has signal. Check the image and the mask.")
    curves = beds[0].curves if len(beds) == 1 else joined_means(beds, [bed.curves for bed in beds])
    if len(beds) > 1 and names:
        notices += (
            "A region whose slices have different times is fitted in parts, each at its own "
            "times, and gets their mean. Its curves are shown at the times of the latest slice.",
        )
    pool = None if options.blood_mask is None else regions.curve_of("blood_mask")[1:]
    reference = None if options.reference is None else regions.curve_of("reference")
    return Tissue(
        source=options.name_of("image"),
        file=file,
        curves=curves,
        frames=max((bed.frames for bed in beds), key=lambda frames: float(frames.end[-1])),
        units=volume.units,
        clock=clock,
        notices=(*notices, *regions.notices),
        names=names,
        volume=volume,
        mask=mask,
        beds=tuple(beds) if len(beds) > 1 else (),
        blood_pool=pool,
        reference=reference and ReferenceRegion(*reference),
        aliases=aliases,
        sidecar=sidecar,
        motion=motion,
    )


def _check_dynamic(volume: Volume, may_be_static: bool) -> None:
    series = volume.series
    if volume.gated:
        raise InputError(
            "The series is gated: its frames are phases of the heartbeat or of breathing. A "
            "kinetic fit needs a dynamic series, whose frames follow one another in time."
        )
    if len(series) == 1 and not may_be_static:
        raise InputError("The image has one frame. A kinetic fit needs a dynamic (4D) series.")
    check_memory(_SERIES_COPIES * series.nbytes, f"Fitting a series of shape {series.shape}")


def _with_some_time(volume: Volume, sidecar: Sidecar, options: FitOptions) -> Volume:
    """A ratio within one frame needs no times, so a static image may lack them."""
    sources = volume.frame_duration, declared_frames(sidecar), options.frames
    if any(each is not None for each in sources):
        return volume
    return replace(volume, frame_start=np.zeros(1), frame_duration=np.ones(1))
