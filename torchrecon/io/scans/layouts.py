"""3D sinograms that come with a scan: checked to have its layout, and put in its order."""

from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.geometry import SinogramLayout
from torchrecon.io.files import naming, user_path
from torchrecon.io.scans.camera_files import is_camera_file, read_camera_file
from torchrecon.physics.parts.ring_counts import RingCounts

_PER_BIN = ("counts", "factors", "background", "delayed")
# A share, and degrees. Writers round a scanner's sizes, and differ in its depth of interaction.
_SAME_SIZE, _SAME_ANGLE = 0.03, 0.05
_TRAITS: dict[str, Any] = {
    "(planes, views, bins)": lambda layout: layout.shape[-3:],
    "list of ring differences": lambda layout: sorted(layout.segments),
    "arc correction": lambda layout: "on" if layout.bin_size else "off",
    "outermost bin, in mm,": lambda layout: float(layout.bin_positions[0].abs()),
    "last ring's z, in mm,": lambda layout: float(layout.scanner.ring_z[-1]),
    "first view, in degrees,": lambda layout: float(layout.angles[0].rad2deg()),
    "time bin count": lambda layout: layout.tof_bins or 1,
    "time bin width, in ps,": lambda layout: float(layout.tof_bin_width or 0),
}


def follow_layout(overrides: dict[str, Any], scan: dict[str, Any]) -> dict[str, Any]:
    """Return the overrides, with each Interfile sinogram of a 3D scan replaced by its values."""
    fields = scan | overrides
    if "counts" not in scan or all(fields.get(name) is None for name in ("layout", "scanner")):
        return overrides
    is_replaced = overrides.get("background") is not None and "delayed" not in overrides
    if is_replaced and scan.pop("delayed", None) is not None:
        scan["notices"].append(
            "background takes the place of the scan's delayed sinogram, so it must hold the "
            "randoms too."
        )
    found = {}
    for name in _PER_BIN:
        source = overrides.get(name)
        if isinstance(source, str | Path) and is_camera_file(user_path(source)):
            other = read_camera_file(source)
            with naming(f"{name}={source}"):
                found[name] = _lined_up(name, other, _layout_of(scan, fields), scan["notices"])
    return overrides | found


def _layout_of(scan: dict[str, Any], fields: dict[str, Any]) -> SinogramLayout:
    if fields.get("layout") is not None:
        return fields["layout"]
    native: dict[str, Any] = {
        name: fields.get(name) for name in ("scanner", "span", "max_ring_difference")
    }
    return RingCounts(counts=scan["counts"], precorrected=True, **native).layout


def _lined_up(
    name: str, other: dict[str, Any], ours: SinogramLayout, notices: list[str]
) -> np.ndarray:
    theirs, values = other.get("layout"), other["counts"]
    if theirs is None:
        raise InputError("It is a 2D sinogram, but the scan is fully 3D. Give all its segments.")
    if difference := _difference(theirs, ours):
        raise InputError(f"It does not have the scan's layout: {difference}. Check both headers.")
    if theirs.segments != ours.segments:
        planes = np.split(np.arange(theirs.planes), np.cumsum(theirs.segment_sizes)[:-1])
        order = [planes[theirs.segments.index(segment)] for segment in ours.segments]
        values = values.take(np.concatenate(order), axis=-3)
    notices += [f"{name}: {each}" for each in other["notices"] if "PET data type" in each]
    if theirs.tof_bins or not ours.tof_bins or name == "delayed":
        return values
    if name == "counts":
        raise InputError(f"It has no time bins, but the scan has {ours.tof_bins}.")
    if name == "factors":
        return values[:, None]
    notices.append("background has no time bins: it is spread evenly over them, as randoms are.")
    return values[:, None] / np.float32(ours.tof_bins)


def _difference(theirs: SinogramLayout, ours: SinogramLayout) -> str | None:
    """Return the first thing in which two layouts differ, but for the order of their segments."""
    for what, describe in _TRAITS.items():
        one, other = describe(theirs), describe(ours)
        if what.startswith("time") and not theirs.tof_bins:
            continue
        if isinstance(one, float):
            slack = _SAME_ANGLE if "degrees" in what else _SAME_SIZE * abs(other)
            if abs(one - other) > slack:
                return f"its {what} is {one:.4g}, and the scan's {other:.4g}"
        elif one != other:
            return f"its {what} is {one}, and the scan's {other}"
    return None
