"""The masks and region maps that choose the voxels of a series."""

import numpy as np
from nibabel import orientations

from torchrecon.errors import InputError
from torchrecon.io import Volume, read_image
from torchrecon.io.arrays.hdf5 import as_numpy
from torchrecon.io.position import centre_of
from torchrecon.workflows.fitting.options import FitOptions

AIR = 0.01


def object_mask(volume: Volume) -> np.ndarray:
    """Return where the series is more than air. Its rates there would be noise over nothing."""
    assert volume.frame_duration is not None
    area = np.tensordot(volume.frame_duration, np.nan_to_num(volume.series, posinf=0, neginf=0), 1)
    return area > (AIR * np.quantile(area[area > 0], 0.9) if (area > 0).any() else 0)


def regions_of(options: FitOptions, option: str, volume: Volume) -> np.ndarray:
    """Return the image that an option names, which must be on the series' grid."""
    given, name, shape = getattr(options, option), options.name_of(option), volume.series.shape[1:]
    regions = read_image(given) if isinstance(given, str) else given
    if not isinstance(regions, Volume):
        values = as_numpy(given)
        regions = Volume(values[None] if values.ndim == 2 else values, volume.voxel_size)
    values = regions.series
    if _is_oriented(regions) and _is_oriented(volume):
        axes = (orientations.io_orientation(each.grid_affine) for each in (regions, volume))
        values = orientations.apply_orientation(values.T, orientations.ornt_transform(*axes)).T
    if values.shape != (1, *shape) or _lie_apart(regions, volume):
        raise InputError(
            f"{name}, of shape {regions.data.shape}, is not on the series' grid of {shape}, or "
            "lies elsewhere in space. Resample it to the series."
        )
    if not (values > 0).any():
        role = ", the reference region, is empty: it" * (option == "reference")
        raise InputError(f"{name}{role} marks no voxel. Check that it is the right file.")
    return np.nan_to_num(values[0])


def _is_oriented(volume: Volume) -> bool:
    """Tell whether the file said how the patient lies in the image."""
    return volume.affine is not None and (volume.space != "gantry" or volume.as_stored)


def _lie_apart(first: Volume, second: Volume) -> bool:
    """Compare the voxel sizes and the middles, where both files place them in the patient."""
    if any(each.affine is None or each.space == "gantry" for each in (first, second)):
        return False
    middles = [centre_of(each.grid_affine, each.data.shape) for each in (first, second)]
    # Regions that were drawn on an image without a position are centred on the origin.
    near = np.abs(middles[0]).max() < 0.01
    near |= np.abs(middles[0] - middles[1]).max() < max(second.voxel_size) / 2
    return not (near and np.allclose(first.voxel_size, second.voxel_size, rtol=0.01))
