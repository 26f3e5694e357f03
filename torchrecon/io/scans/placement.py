"""The images that come with a scan, brought onto its grid."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchrecon.geometry.resampling import averaged, most_common
from torchrecon.io.images.axes import NOT_RESAMPLED
from torchrecon.io.position import (
    LPS_TO_RAS,
    centre_of,
    grid_to_scanner,
    scanner_to_patient,
    spelled,
)
from torchrecon.io.scans.coverage import (
    check_overlap,
    coverage_notices,
    frame_notices,
    label_notices,
    resampling_notice,
)
from torchrecon.io.scans.ct import ct_attenuation
from torchrecon.io.scans.placed_image import PlacedImage, is_same_size
from torchrecon.io.volume import Volume
from torchrecon.physics import Study
from torchrecon.physics.conversion import as_labels, as_length, as_tensor
from torchrecon.physics.kinds.scanner import ScannerScan

# A CT or an MRI is far finer than any emission image, so neither gives the grid.
GRID_GIVERS = ("mu_map", "labels", "truth")
_HALF_A_PIXEL = 0.51  # with room for the rounding in a header


def take_grid(scan: dict[str, Any], name: str, volume: Volume, *, is_3d: bool) -> None:
    """Fill in the scan's grid from an image, if that fits what is known and lies in the middle."""
    image = PlacedImage.of(volume, scan)
    (slices, rows, cols), (thickness, height, width) = image.shape, image.voxel_size.tolist()
    grid: dict[str, Any] = {"image_shape": (rows, cols), "pixel_size": width}
    grid |= {"slice_thickness": thickness} if slices > 1 else {}
    grid |= {"slices": slices} if slices > 1 and (is_3d or scan["modality"] == "spect") else {}
    fits = all(_agrees(key, scan[key], value) for key, value in grid.items() if key in scan)
    off_centre = (
        image.centre - grid_to_scanner((1, 1, 1), grid | {"slice_thickness": 1} | scan)[:3, 3]
    )
    is_central = (abs(off_centre[::-1]) <= image.voxel_size).all()
    if fits and is_same_size(height, width) and (is_central or _is_loose(image, scan, is_3d)):
        if taken := [key for key in grid if key not in scan]:
            scan["notices"].append(f"Taken from {name}: {', '.join(taken)}.")
        scan |= {key: grid[key] for key in taken}


def with_images(study: Study, volumes: Mapping[str, Volume], kvp: Any, mu_scale: float) -> Study:
    """Return the study with each image on its grid. A `ct` becomes the `mu_map`.

    `kvp` is the CT's, if the user gave it, and `mu_scale` brings a `mu_map` to 1/mm.
    """
    notices = list(study.notices)
    on_grid = {name: each for name, each in volumes.items() if _lies_on_grid(name, each, study)}
    changes = _position_from(on_grid, study, notices)
    for name, volume in volumes.items():
        scan = study.fields() | changes
        image = PlacedImage.of(volume, scan)
        notices += frame_notices(name, image, scan)
        values = ct_attenuation(image, study, kvp, notices) if name == "ct" else image.series
        if name in on_grid:
            notices += [f"{name}: {notice}" for notice in volume.notices]
        else:
            notices += [f"{name}: {each}" for each in volume.notices if NOT_RESAMPLED not in each]
            values = _resampled(name, image, values, scan, _shape_of(study), notices)
        values = values * mu_scale if name == "mu_map" else values
        changes["mu_map" if name == "ct" else name] = values
        if scan["frame_of_reference"] is None and "FrameOfReferenceUID" in volume.identity:
            changes["frame_of_reference"] = volume.identity["FrameOfReferenceUID"]
    return study.replace(**changes, notices=notices)


def _shape_of(study: Study) -> tuple[int, ...]:
    return (1, *study.grid_shape)[-3:]


def _agrees(key: str, given: Any, value: Any) -> bool:
    if isinstance(value, float):
        return is_same_size(as_length(key, given), value)
    return np.ravel(given).tolist() == np.ravel(value).tolist()


def _is_loose(image: PlacedImage, scan: Mapping[str, Any], is_3d: bool) -> bool:
    """Tell whether nothing relates an image's position to the scan's, so only its grid counts."""
    volume = image.source
    if volume.affine is None or not volume.affine[:3, 3].any():  # only its voxel size was set
        return True
    if is_3d:
        return False
    if not image.in_patient:
        # Every scan has the gantry's axis. STIR puts an even grid half a pixel beside it.
        return bool((abs(image.centre[:2]) < _HALF_A_PIXEL * image.voxel_size[:0:-1]).all())
    is_centred = abs(centre_of(volume.grid_affine, volume.data.shape)).max() < 0.01
    # A camera makes its own map about its axis, which is surer than the position of projections.
    from_camera = volume.identity.get("Modality") == "NM"
    return scan.get("patient_origin") is None or is_centred or from_camera


def _lies_on_grid(name: str, volume: Volume, study: Study) -> bool:
    """Tell whether an image has the scan's voxels, and is taken as it is."""
    fields, is_3d = study.fields(), isinstance(study.parts, ScannerScan)
    image, shape = PlacedImage.of(volume, fields), _shape_of(study)
    if name == "mu_map" and image.shape[0] == 1 and not is_3d:  # it serves every slice
        shape = 1, *shape[1:]
    voxel_size = study.slice_thickness, study.pixel_size, study.pixel_size
    return image.has_grid(shape, voxel_size) and _is_loose(image, fields, is_3d or name == "ct")


def _position_from(
    on_grid: Mapping[str, Volume], study: Study, notices: list[str]
) -> dict[str, Any]:
    """Return the origin that puts the grid where the first image on it lies, if none is known."""
    fields = study.fields()
    middle = grid_to_scanner((1, 1, 1), fields)[:3, 3]
    found: dict[str, Any] = {}
    for name, volume in on_grid.items():
        image = PlacedImage.of(volume, fields | found)
        shift = scanner_to_patient(fields)[:3, :3] @ (image.centre - middle) * LPS_TO_RAS
        if abs(shift).max() < 0.01:
            continue
        if image.in_patient and study.patient_origin is None and not found:
            found["patient_origin"] = shift
            notices.append(
                f"{name} has the scan's grid, so the scan is taken to lie where it does: "
                f"patient_origin={spelled(shift)}."
            )
        elif abs(shift).max() > _HALF_A_PIXEL * study.pixel_size:
            notices.append(
                f"{name} has the scan's grid and is used as it is, although its header puts it "
                f"{np.linalg.norm(shift):.0f} mm from there."
            )
    return found


def _resampled(
    name: str,
    image: PlacedImage,
    values: np.ndarray,
    scan: Mapping[str, Any],
    shape: tuple[int, ...],
    notices: list[str],
) -> np.ndarray:
    """Return `values`, which lie as `image` does, on the grid: `(frames, slices, rows, cols)`."""
    grid = grid_to_scanner(shape, scan)
    is_moved = image.shape != shape or not np.allclose(image.affine, grid, atol=1e-3)
    if image.shape[0] == 1 and (shape[0] == 1 or name == "mu_map"):
        image = image.without_end()
    check_overlap(name, image, grid, shape, scan)
    if name == "labels":  # before a vote or a mean hides what is wrong
        as_labels(name, np.unique(values))
    elif not np.isfinite(values).all():
        as_tensor(name, values)
    resample, to_source = most_common if name == "labels" else averaged, image.indices_of(grid)
    frames = np.asarray(values, np.result_type(values, np.float32))
    # Beyond an anatomical image lies air, its least value. In a CT, 0 would be water.
    air = frames.min() if name == "anatomy" else 0
    found = np.stack([resample(each - air if air else each, to_source, shape) for each in frames])
    found += air
    if is_moved:
        notices.append(resampling_notice(name, image, grid, shape))
    if name == "labels":
        notices += label_notices(image, found[0], grid)
    if name in ("ct", "mu_map"):
        notices += coverage_notices(name, image, values[0], found[0], grid)
    return found
