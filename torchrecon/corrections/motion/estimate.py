"""The motion of the head in a scan, or in a series that is already reconstructed."""

from typing import Any

from torch import Tensor

from torchrecon.corrections.motion.registration import register
from torchrecon.errors import InputError, check_count
from torchrecon.geometry.motion import Motion
from torchrecon.geometry.rigid import as_poses
from torchrecon.geometry.ring_scanner import mean_radius
from torchrecon.kernels.modes import build_constant
from torchrecon.physics.coincidences.image_grid import ImageGrid
from torchrecon.physics.kinds.scanner import ScannerScan
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.em_updates import em_update
from torchrecon.physics.study import Study
from torchrecon.solvers.classical.em import OSEM

# In radii of the scanner: the voxel of the frames that are registered.
_VOXEL = 1 / 85
# A pass of OSEM gives the broad shape, at this FWHM in voxels. A few whole updates then add the
# detail: more would gather a frame of few counts into spikes.
_BROAD, _UPDATES = 6.0, 4


def estimate_motion(study: Study, reference: int | str = "first") -> Study:
    """Return a PET study with the rigid motion between its frames, as the field `motion`.

    The frames are reconstructed without `mu_map`, which would leave its own pose in all of them,
    and registered together. Neighbours share a pose unless they surely differ, so a still head
    gets none. A frame with too few counts takes its neighbour's.

    Args:
        reference: The frame in which the head lies as in `mu_map`, and as the image will show it:
            `first`, `last` or its number from 1.
    """
    study.parts.check_movable()
    frame = reference_frame(reference, len(study.frame_start))
    if study.precorrected and (study.counts < 0).any():
        raise InputError("Motion is estimated from counts, but these data have negative values.")
    series, grid, seen = build_constant(lambda: _unattenuated(study))
    return study.replace(motion=motion_of(series, grid, seen, study.frame_start, frame))


def motion_of(series: Tensor, grid: ImageGrid, seen: Tensor, starts: Any, reference: int) -> Motion:
    """Return the motion in `(frames, slices, rows, cols)`, away from a frame that counts from 0."""
    matrices, estimated = build_constant(lambda: register(series, grid, seen))
    poses = as_poses(matrices @ matrices[reference].inverse())
    return Motion(starts, poses, estimated, reference=reference + 1)


def reference_frame(reference: object, frames: int) -> int:
    """Return the index of the frame that `first`, `last` or a number from 1 names."""
    number = {"first": 1, "last": frames}.get(str(reference), reference)
    try:
        if (checked := check_count("", number)) <= frames:
            return checked - 1
    except InputError:
        pass
    raise InputError(
        f"motion_reference must be first, last or a frame's number from 1 to {frames}, not "
        f"{reference!r}."
    )


def _unattenuated(study: Study) -> tuple[Tensor, ImageGrid, Tensor]:
    """Return quick images of the frames, their grid, and how well the scanner sees each voxel."""
    changes: dict[str, Any] = dict.fromkeys(("mu_map", "motion", "truth", "labels", "anatomy"))
    if isinstance(scan := study.parts, ScannerScan):
        coarse = scan.grid.coarsened(_VOXEL * mean_radius(scan.geometry.detectors.positions))
        pixel = max(coarse.voxel_size[1:])
        changes |= {"slices": coarse.shape[0], "slice_thickness": coarse.voxel_size[0]}
        changes |= {"image_shape": coarse.shape[1:], "pixel_size": pixel, "scatter": None}
    bare = study.replace(**changes, resolution=0.0)
    image = OSEM(1, fwhm=_BROAD * bare.pixel_size)(bare).image
    for _ in range(_UPDATES):
        image = em_update(bare.model, image)
    grid, seen = bare.parts.grid, bare.model.sensitivity.sum(0).cpu()
    seen = safe_ratio(seen, seen.max()).float().view(grid.shape)
    return image.cpu().float().view(-1, *grid.shape), grid, seen
