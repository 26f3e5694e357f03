"""Arrays that come with a SPECT file, turned and chosen as its counts were."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchrecon.errors import InputError
from torchrecon.io.arrays.containers import format_of, is_container
from torchrecon.io.files import naming, suffix_of, user_path
from torchrecon.io.frame_order import FrameOrder
from torchrecon.io.images.reading import is_image
from torchrecon.io.scans.camera_files import is_camera_file, read_camera_file
from torchrecon.io.scans.field_files import IMAGE_FIELDS, PER_BIN, read_field, split_source
from torchrecon.io.scans.nifti_scan import read_nifti_array
from torchrecon.io.volume import Volume
from torchrecon.physics.conversion import as_tensor

_SAME_ANGLE = np.radians(0.5)
# By how much one way round must correlate better with the counts to overrule the usual one.
_PLAINLY_BETTER = 0.05


def follow_counts(
    overrides: dict[str, Any], scan: dict[str, Any], energy_window: int | None
) -> dict[str, Any]:
    """Return the overrides with those that are laid out like the file in the study's order."""
    found = {}
    for name in PER_BIN:
        if (source := overrides.get(name)) is not None:
            found[name] = _followed(name, source, scan, energy_window)
    if "frame_order" in scan and scan["frame_order"].images_follow_rows:
        for name in IMAGE_FIELDS:
            if (source := overrides.get(name)) is not None:
                found[name] = _with_the_rows(name, source, scan)
    if "counts" in found and "frame_order" in scan:  # the file's other windows are not of these
        scan["scatter_windows"] = scan["scatter_ranges"] = None
    if files := _files(overrides.get("scatter_windows")):
        sides = [_from_camera("scatter_windows", each, scan, None) for each in files]
        found["scatter_windows"] = np.stack([side["counts"] for side in sides])
        ranges = [side.get("energy_range") for side in sides]
        found["scatter_ranges"] = overrides.get(
            "scatter_ranges", None if None in ranges else ranges
        )
    elif overrides.get("scatter_windows") is not None:
        found["scatter_windows"] = _followed("scatter_windows", overrides["scatter_windows"], scan)
    return overrides | found


def _with_the_rows(name: str, source: Any, scan: dict[str, Any]) -> Any:
    """Reverse the slices of a bare array, which is laid out like the file's rows."""
    if isinstance(source, str | Path):
        file = user_path(split_source(source)[0])
        if not file.is_file() or not is_container(format_of(file)) or is_image(file):
            return source
        source = read_field(name, source, None)[name]
    if isinstance(source, torch.Tensor | Volume) or scan["counts"].shape[-2] == 1:
        return source
    if as_tensor(name, source).ndim < 3:
        return source
    scan["notices"].append(
        f"{name} is taken to have its slices in the order of the file's rows, and is reversed "
        "with them."
    )
    return np.flip(source, -3).copy()


def _files(sources: Any) -> list[str | Path]:
    """Return one source or a list of them as a list, if they are a camera's files."""
    if isinstance(sources, str) and sources.startswith("[") and sources.endswith("]"):
        sources = [each.strip(" '\"") for each in sources[1:-1].split(",")]  # as a shell gives it
    listed = sources if isinstance(sources, list | tuple) else [sources]
    named = all(isinstance(each, str | Path) for each in listed)
    cameras = named and any(is_camera_file(user_path(split_source(each)[0])) for each in listed)
    return list(listed) if cameras else []


def _followed(name: str, source: Any, scan: dict[str, Any], window: int | None = None) -> Any:
    order = scan.get("frame_order")
    if isinstance(source, str | Path) and _files(source):
        window = order.window if order and order.windows > 1 else window
        return _from_camera(name, source, scan, window)["counts"]
    if order is None:
        is_nifti = isinstance(source, str | Path) and suffix_of(Path(source)) == ".nii"
        return read_nifti_array(source)[0] if is_nifti and scan.get("from_nifti") else source
    if isinstance(source, str | Path):
        read = read_field(name, source, None)
        scan["notices"] += read.get("notices", ())
        source = read[name]
    return _from_array(name, source, scan, order)


def _from_camera(
    name: str, source: str | Path, scan: dict[str, Any], window: int | None
) -> dict[str, Any]:
    """Return the fields of `FILE`, or of `FILE:WINDOW`, with its counts in the scan's order."""
    file, number = split_source(source)
    if number is not None and not number.isdigit():
        raise InputError(
            f"{name}={source}: only the number of an energy window may follow the file."
        )
    other = read_camera_file(file, int(number) if number else None)
    if "layout" in other:
        raise InputError(f"{name}={source} is a fully 3D sinogram, but the scan is not.")
    if "frame_order" in other and number is None and window and other["frame_order"].windows > 1:
        other = read_camera_file(file, window)
    scan["notices"] += [
        f"{name}: {each}" for each in other["notices"] if each not in scan["notices"]
    ]
    if "frame_order" in other:
        with naming(f"{name}={source}"):
            other["counts"] = _lined_up(name, other, scan)
    return other


def _lined_up(name: str, other: dict[str, Any], scan: dict[str, Any]) -> np.ndarray:
    ours, theirs, counts = scan.get("frame_order"), other["frame_order"], other["counts"]
    if ours is None:
        as_stored = theirs.turn(counts)
        if name == "factors" or not _fits_better(as_stored, counts, scan.get("counts")):
            return counts
        scan["notices"].append(f"{name} fits the counts as it is stored, so it is left that way.")
        return as_stored
    if name != "counts" and counts.shape != scan["counts"].shape:
        raise InputError(f"It has shape {counts.shape}, but the scan has {scan['counts'].shape}.")
    if name == "background" and counts.any() and np.array_equal(counts, scan["counts"]):
        raise InputError(
            "These are the scan's own counts. For scatter from its other energy windows give "
            "corrections.scatter=auto, or name a window of the file as FILE:2."
        )
    if counts.shape != scan["counts"].shape:
        return counts
    both_placed = ours.in_patient_axes and theirs.in_patient_axes
    if both_placed or ours.reversed_axes == theirs.reversed_axes:
        return counts[_same_angles(other["angles"], scan["angles"])]
    scan["notices"].append(
        f"{name} is in another format, and is taken to be stored as the scan is."
    )
    return ours.turn(theirs.turn(counts))


def _same_angles(theirs: np.ndarray, ours: np.ndarray) -> np.ndarray:
    """Return for each of our views the one of theirs at its angle."""
    apart = abs(np.angle(np.exp(1j * (ours[:, None] - theirs))))
    if apart.diagonal().max() < _SAME_ANGLE:
        return np.arange(len(ours))
    match = apart.argmin(1)
    if apart.min(1).max() >= _SAME_ANGLE or len(set(match)) < len(match):
        raise InputError("Its views are at other angles than the scan's. Check both headers.")
    return match


def _from_array(name: str, value: Any, scan: dict[str, Any], order: FrameOrder) -> Any:
    """Return an array that is in the file's order, and may have all its windows, in the study's."""
    shape = scan["counts"].shape
    if isinstance(value, torch.Tensor) and (value.requires_grad or value.shape == (1, *shape)):
        return value  # it was made from a study, not from the file
    array = as_tensor(name, value).cpu().numpy()
    if name != "scatter_windows" and order.windows > 1:
        if array.shape == (len(order.chosen), *shape[1:]):
            array = array[order.chosen]
        elif array.shape == (order.windows, *shape):
            array = array[order.window - 1]
    array = array.reshape((1,) * (3 - array.ndim) + array.shape) if array.ndim else array
    fits = all(
        size in (1, wanted) for size, wanted in zip(array.shape[::-1], shape[::-1], strict=False)
    )
    if not array.ndim or not fits or ((turned := order.turn(array)) == array).all():
        return array
    if name != "factors" and _fits_better(array, turned, scan["counts"]):
        scan["notices"].append(
            f"The file's {order.reversed_axes} were reversed, but not those of {name}, which "
            "already fits the counts so."
        )
        return array
    scan["notices"].append(
        f"{name} is taken to be in the file's own order, and its {order.reversed_axes} are "
        "reversed with those of the counts."
    )
    return turned


def _fits_better(one: np.ndarray, other: np.ndarray, counts: Any) -> bool:
    """Tell whether `one` plainly follows the counts more closely than `other` does."""
    if np.shape(counts)[-3:] != one.shape[-3:]:
        return False

    def correlation(array: np.ndarray) -> float:
        a, b = (
            each - each.mean() for each in np.broadcast_arrays(array, np.asarray(counts, float))
        )
        return float((a * b).sum() / (np.sqrt((a * a).sum() * (b * b).sum()) or 1))

    return correlation(one) > max(correlation(other) + _PLAINLY_BETTER, 0.5)
