"""The checks and defaults of the SPECT fields of a `Study`."""

import math
from typing import Any

import numpy as np
import torch

from torchrecon.errors import InputError
from torchrecon.geometry.grid import centred_positions
from torchrecon.operators.projectors.camera import check_blur
from torchrecon.physics.conversion import as_length, as_positive_vector, as_sizes, as_vector

# The sigma of a high-energy collimator grows by about 0.03 mm a mm.
_STEEPEST_BLUR = 0.3


def check_spect(scan: dict[str, Any]) -> None:
    """Check and fill in the SPECT fields in place: also slices, their thickness and the frames."""
    for name in ("row_size", "pixel_size", "slice_thickness", "pinhole_diameter"):
        if scan[name] is not None:
            scan[name] = as_length(name, scan[name])
    for name in ("radius", "pinhole_distance"):
        if scan[name] is not None:
            scan[name] = as_positive_vector(name, scan[name], len(scan["angles"]), "view")
    if scan["slices"] is not None:
        (scan["slices"],) = as_sizes("slices", scan["slices"], 1)
    _check_detector(scan)
    _check_blur(scan)
    if scan["pinhole_distance"] is None and scan["pinhole_diameter"] is None:
        _fill_parallel_grid(scan)
    else:
        _check_pinhole(scan)
        _fill_pinhole_grid(scan)
    _check_times(scan)


def _check_detector(scan: dict[str, Any]) -> None:
    positions = scan["bin_positions"]
    if scan["bin_size"] is None:
        size = float(positions[-1] - positions[0]) / max(len(positions) - 1, 1)
        error = (positions - centred_positions(len(positions), size)).abs().max()
        if size <= 0 or error > 1e-3 * size:
            raise InputError(
                "A SPECT camera needs even, rising bins that are centred on the axis: give "
                "bin_size in place of bin_positions."
            )
        scan["bin_size"] = size
    if scan["row_size"] is None:
        scan["row_size"] = scan["bin_size"]


def _check_blur(scan: dict[str, Any]) -> None:
    if as_length("resolution", scan["resolution"], or_zero=True):
        raise InputError("resolution is the blur of a PET scanner. For SPECT give blur instead.")
    if scan["blur"] is None:
        return
    slope, _ = scan["blur"] = check_blur(as_vector("blur", scan["blur"]).tolist())
    if slope > _STEEPEST_BLUR:
        raise InputError(
            f"blur has a slope of {slope:g} mm a mm, which no collimator has. Its order is "
            "(slope, intercept), such as [0.0163,1.466]."
        )
    if slope and scan["radius"] is None:
        raise InputError(
            "blur grows with the distance from the detector, so it needs radius: axis to "
            "detector in mm, for example with the option study.radius=250."
        )


def _fill_parallel_grid(scan: dict[str, Any]) -> None:
    """Give each detector row its slice, unless the user asks for other slices."""
    rows = scan["counts"].shape[-2]
    if scan["slice_thickness"] is None:
        scan["slice_thickness"] = scan["row_size"]
    if scan["slices"] is None:
        scan["slices"] = max(round(rows * scan["row_size"] / scan["slice_thickness"]), 1)


def _check_pinhole(scan: dict[str, Any]) -> None:
    meanings = {
        "pinhole_distance": "axis to pinhole",
        "pinhole_diameter": "its opening",
        "radius": "axis to detector",
    }
    for name, meaning in meanings.items():
        if scan[name] is None:
            raise InputError(f"A pinhole camera needs {name} too: {meaning}, in mm.")
    if (scan["radius"] <= scan["pinhole_distance"]).any():
        raise InputError(
            "radius must exceed pinhole_distance: both are measured from the axis in mm, the "
            "first to the detector and the second to the pinhole."
        )


def _fill_pinhole_grid(scan: dict[str, Any]) -> None:
    """Cover what every view sees, or take the grid of an image that came with the scan."""
    rows, bins = scan["counts"].shape[-2:]
    distance = float(scan["pinhole_distance"].min())
    focal = float((scan["radius"] - scan["pinhole_distance"]).max())
    field = 2 * distance * math.sin(math.atan(bins * scan["bin_size"] / 2 / focal))
    given: Any = scan["labels"] if scan["mu_map"] is None else scan["mu_map"]
    shape = tuple(getattr(given, "shape", None) or np.shape(given))
    if scan["pixel_size"] is None:
        if scan["image_shape"] is None:
            # A bin as seen from the axis, or down to half of that if the aperture resolves it.
            seen = scan["bin_size"] * distance / focal
            scan["pixel_size"] = min(max(scan["pinhole_diameter"] / 2, seen / 2), seen)
        else:
            scan["pixel_size"] = field / max(as_sizes("image_shape", scan["image_shape"], 2))
        scan["notices"].append(f"No pixel_size was given: {scan['pixel_size']:.4g} mm.")
    elif scan["image_shape"] is None and len(shape) >= 2:
        scan["image_shape"] = shape[-2:]
    if scan["image_shape"] is None:
        side = math.ceil(field / scan["pixel_size"])
        scan["image_shape"] = side, side
        scan["notices"].append(f"No image_shape was given: every view sees {side} x {side}.")
    if scan["slices"] is None and len(shape) >= 3:
        scan["slices"] = shape[-3]
    if scan["slice_thickness"] is None:
        row = scan["row_size"] * distance / focal
        scan["slice_thickness"] = row if scan["slices"] is None else scan["pixel_size"]
        scan["notices"].append(f"No slice_thickness was given: {scan['slice_thickness']:.4g} mm.")
    if scan["slices"] is None:
        length = rows * scan["row_size"] * distance / focal
        scan["slices"] = max(round(length / scan["slice_thickness"]), 1)


def _check_times(scan: dict[str, Any]) -> None:
    views = len(scan["angles"])
    if scan["view_duration"] is not None:
        duration = as_positive_vector("view_duration", scan["view_duration"], views, "view")
        scan["view_duration"] = duration
    if scan["view_start"] is None:
        _check_static_frame(scan)
        return
    scan["view_start"] = as_vector("view_start", scan["view_start"], views, "view")
    starts, frame = scan["view_start"].unique(return_inverse=True)
    if scan["view_duration"] is None:
        gaps = starts.diff() if len(starts) > 1 else starts.new_ones(1)
        scan["view_duration"] = gaps.median().repeat(views)
        scan["notices"].append(
            f"No view_duration was given: each view is taken to last {float(gaps.median()):g} s."
        )
    durations = torch.zeros_like(starts).scatter_reduce(0, frame, scan["view_duration"], "amax")
    if (starts.diff() < 0.9 * durations[:-1]).any():
        scan["notices"].append(
            "Views overlap in time: check that view_start and view_duration are in s, and that "
            "heads which acquire together have exactly the same start."
        )
    scan["frame_start"], scan["frame_duration"] = starts, durations


def _check_static_frame(scan: dict[str, Any]) -> None:
    """Make one frame. Without `view_duration`, its duration is that of each view."""
    start, duration = scan["frame_start"], scan["frame_duration"]
    if duration is None and scan["view_duration"] is None:
        scan["notices"].append("No view_duration was given: each view is taken to last 1 s.")
    if duration is None:
        duration = 1.0 if scan["view_duration"] is None else scan["view_duration"].sum()
    each = "static SPECT scan (a dynamic one needs view_start)"
    scan["frame_start"] = as_vector("frame_start", 0.0 if start is None else start, 1, each)
    scan["frame_duration"] = as_positive_vector("frame_duration", duration, 1, each)
