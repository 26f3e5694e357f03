"""Whether an image that came with a scan belongs to it, and covers what is reconstructed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from nibabel import affines

from torchrecon.errors import InputError
from torchrecon.geometry.patient import GANTRY_AXES
from torchrecon.geometry.resampling import at_centres
from torchrecon.io.position import LPS_TO_RAS, centre_of, spelled
from torchrecon.io.scans.placed_image import PlacedImage
from torchrecon.physics.hounsfield import PADDING_BELOW
from torchrecon.physics.outline import body_of

# The share of the body's surface that is a cut, and of the attenuation that the grid misses.
_NOTABLE_CUT, _NOTABLE_LOSS = 0.01, 0.02
_POINTS_AN_AXIS = 64


def frame_notices(name: str, image: PlacedImage, scan: Mapping[str, Any]) -> list[str]:
    """Return a sentence for each sign that an image's coordinates are not the scan's."""
    volume, notices = image.source, []
    ours, theirs = scan["frame_of_reference"], volume.identity.get("FrameOfReferenceUID")
    if ours and theirs and ours != theirs:
        notices.append(
            f"{name} has another FrameOfReferenceUID than the scan, so their positions may not "
            "agree. It is not registered: check the overlay."
        )
    if volume.space in ("talairach", "mni", "template"):
        notices.append(f"{name} is in {volume.space} space, and is not registered to the scan.")
    if not image.in_patient or scan["modality"] != "pet":
        return notices
    ours, theirs = scan["patient_position"], volume.identity.get("PatientPosition")
    if ours is None and theirs in GANTRY_AXES.keys() - {"HFS"}:
        notices.append(
            f"In {name} the patient lies {theirs}, but the scan does not say how, so its axes are "
            f"taken as LPS. If they are the gantry's, give study.patient_position={theirs}."
        )
    elif ours in GANTRY_AXES and theirs in GANTRY_AXES and ours != theirs:
        notices.append(f"In {name} the patient lies {theirs}, but in the scan {ours}. Check both.")
    if scan["patient_origin"] is None and theirs is not None:
        notices.append(
            f"The scan does not say where it lies in {name}, so the scanner's origin is taken to "
            "be the patient's. If the bed has moved since that was set, give study.patient_origin."
        )
    return notices


def check_overlap(
    name: str, image: PlacedImage, grid: np.ndarray, shape: tuple[int, ...], scan: Mapping[str, Any]
) -> None:
    """Refuse an image that lies wholly beside the grid."""
    middle = centre_of(grid, shape)
    reach = abs(image.affine[:3, :3]) @ image.shape[::-1] + abs(grid[:3, :3]) @ shape[::-1]
    if (abs(image.centre - middle) < reach / 2).all():
        return
    centre = LPS_TO_RAS * centre_of(image.source.grid_affine, image.source.data.shape)
    origin = scan["patient_origin"]
    known = "does not say where it lies" if origin is None else f"lies at {spelled(origin)}"
    raise InputError(
        f"{name} does not cover any of the scan. Its middle is at {spelled(centre)} in LPS mm, "
        f"and the scan {known}. Give the scanner's origin in those coordinates as "
        '"study.patient_origin=[x,y,z]", or as study.patient_origin=FILE with an image that is '
        "centred on it."
    )


def resampling_notice(
    name: str, image: PlacedImage, grid: np.ndarray, shape: tuple[int, ...]
) -> str:
    """Say how an image was resampled, and how much of the grid it spans."""
    sizes = " x ".join(f"{size:.3g}" for size in image.source.voxel_size[::-1])
    how = "by its position" if image.source.affine is not None else "about the scanner's origin"
    whole = np.broadcast_to(np.uint8(1), image.shape)
    share = at_centres(whole, image.indices_of(grid), shape).mean()
    return f"{name} was resampled {how} from {sizes} mm, and spans {share:.0%} of the grid."


def coverage_notices(
    name: str, image: PlacedImage, values: np.ndarray, mu_map: np.ndarray, grid: np.ndarray
) -> list[str]:
    """Return a sentence for each way in which attenuation is lost in resampling.

    `values` is the attenuation in the voxels of `image`, and `mu_map` that on the grid.
    """
    to_source, body = image.indices_of(grid), body_of(mu_map)
    if not body.any():
        raise InputError(f"{name} has no tissue where the scan lies. Check study.patient_origin.")
    measured = (image.series[0] > PADDING_BELOW).view(np.uint8)
    covered = at_centres(measured, to_source, mu_map.shape) > 0
    ends, sides = _cut_shares(body & covered, covered, affines.voxel_sizes(grid)[::-1])
    notices = []
    if ends > _NOTABLE_CUT:
        reached = np.flatnonzero((body & covered).any((1, 2)))
        notices.append(
            f"{name} does not cover the scan: it ends within the body, which it shows in slices "
            f"{reached[0]} to {reached[-1]} of 0 to {len(body) - 1}. Beyond that the attenuation "
            "is taken as 0, so the activity there and nearby is too low."
        )
    if sides > _NOTABLE_CUT:
        notices.append(
            f"{name} does not cover the body, which is cut off at the side of its field of view. "
            "The attenuation beyond is taken as 0, so the activity is too low."
        )
    if (lost := _share_beside(values, to_source, mu_map.shape)) > _NOTABLE_LOSS:
        notices.append(
            f"{lost:.0%} of the attenuation in {name} lies beside the image grid, and is missed. "
            "Check its position, or use a larger image_shape."
        )
    return notices


def label_notices(image: PlacedImage, labels: np.ndarray, grid: np.ndarray) -> list[str]:
    """Return a sentence for the regions that the grid cuts, and one for those that it loses."""
    notices = []
    lost = np.setdiff1d(image.series, [0, *np.unique(labels)]).astype(int).tolist()
    if lost:
        listed = ", ".join(map(str, lost[:12])) + (", ..." if lost[12:] else "")
        notices.append(f"labels: these regions are off the grid, or too small for it: {listed}.")
    beside = _share_beside(image.series[0] > 0, image.indices_of(grid), labels.shape)
    if beside > _NOTABLE_LOSS:
        notices.append(f"{beside:.0%} of labels lies beside the image grid. Check its position.")
    return notices


def _cut_shares(body: np.ndarray, covered: np.ndarray, voxel_size: np.ndarray) -> list[float]:
    """Return the shares of the body's surface where the image ends: along z, and across it."""
    surface, cuts = 1e-9, []
    for axis, size in enumerate(voxel_size):
        faces = np.diff(body, axis=axis)
        surface += faces.sum() / size
        cuts.append((faces & np.diff(covered, axis=axis)).sum() / size)
    return [cuts[0] / surface, (cuts[1] + cuts[2]) / surface]


def _share_beside(values: np.ndarray, to_source: np.ndarray, shape: tuple[int, ...]) -> float:
    """Return the share of an image's sum in the grid's slices that lies beyond its sides."""
    sparse = tuple(slice(0, size, size // _POINTS_AN_AXIS + 1) for size in values.shape)
    points = affines.apply_affine(np.linalg.inv(to_source), np.moveaxis(np.mgrid[sparse], 0, -1))
    inside = (points >= -0.5) & (points <= np.array(shape) - 0.5)
    level = values[sparse] * inside[..., 0]
    return float(level[~inside.all(-1)].sum() / max(level.sum(), 1e-30))
