"""STIR's fully 3D and time-of-flight sinograms."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.geometry import RingScanner, SinogramLayout
from torchrecon.io.interfile.acquisition import stated_number
from torchrecon.io.interfile.data import read_data
from torchrecon.io.interfile.header import Header
from torchrecon.io.interfile.pet import axis_keys, is_arc_corrected, note_unstated_arc
from torchrecon.io.interfile.siemens_layout import known_scanner, mashing_of
from torchrecon.io.interfile.sinograms_3d import sinogram_fields

_AXIS_ORDERS = (["segments", "views", "slices", "bins"], ["segments", "slices", "views", "bins"])
_BIN_SIZES = ("effective central bin size (cm)", "bin size (cm)", "default bin size (cm)")
_TOF_SIZES = ("size of unmashed TOF time bins (ps)", "size of timing bin (ps)")
_MOST_CRYSTALS = 10_000  # along the axis, or round a ring
_TOF_RESOLUTIONS = ("TOF timing resolution (ps)", "timing resolution (ps)")


def is_3d(header: Header) -> bool:
    """Tell whether a sinogram has several segments, or time bins."""
    keys = axis_keys(header)
    sizes = keys.get("segments", "number of segments"), keys.get("timing", "")
    return any(header.count(key, 1, minimum=0) > 1 for key in sizes)


def stir_fields(header: Header) -> dict[str, Any]:
    """Return the fields of a `Study`. The segments keep their stored order."""
    layout = stir_layout(header)
    frames = header.count("number of time frames", 1)
    stored = read_data(header, (frames, 1, math.prod(layout.shape)))
    counts = stored.reshape(-1, *layout.shape[-3:])
    if list(axis_keys(header))[-2] == "slices":
        _put_planes_first(counts, layout)
    counts = counts.reshape(frames, *layout.shape)
    if layout.tof_bins:
        counts = counts.take(_stored_time_bins(header, layout.tof_bins), axis=1)
    return sinogram_fields(header, layout, counts)


def stir_layout(header: Header) -> SinogramLayout:
    """Return the scanner and the bins that a header describes."""
    keys = axis_keys(header)
    if list(keys) not in (*_AXIS_ORDERS, *(["timing", *order] for order in _AXIS_ORDERS)):
        raise InputError(
            "A fully 3D sinogram has the axes tangential coordinate, view and axial coordinate "
            "(in either order), segment, and then any timing positions. Check 'matrix axis label'."
        )
    views, bins = header.count(keys["views"]), header.count(keys["bins"])
    times = header.count(keys.get("timing", ""), 1)
    scanner, bin_size = _scanner(header, views, times), None
    note_unstated_arc(header)
    if is_arc_corrected(header):
        bin_size = 10 * _required(header, _BIN_SIZES)
    segments = _segments(header, header.count(keys["segments"]))
    layout = SinogramLayout(
        scanner,
        segments=segments,
        mashing=mashing_of(scanner.detectors, views),
        bins=bins,
        bin_size=bin_size,
        tof=times > 1,
    )
    sizes = header.numbers(keys["slices"])
    if sizes != list(layout.segment_sizes):
        raise InputError(
            f"The segments have {[int(each) for each in sizes]} axial positions, but their ring "
            f"differences in {scanner.rings} rings make {list(layout.segment_sizes)}. Check "
            f"'{keys['slices']}' and 'number of rings'."
        )
    return layout


def _segments(header: Header, count: int) -> list[tuple[int, int]]:
    least, most = (
        header.numbers(f"{end}imum ring difference per segment") for end in ("min", "max")
    )
    if not len(least) == len(most) == count or any(each % 1 for each in least + most):
        raise InputError(
            f"The minimum and maximum ring difference per segment need {count} whole numbers each."
        )
    return [(int(low), int(high)) for low, high in zip(least, most, strict=True)]


def _scanner(header: Header, views: int, times: int) -> RingScanner:
    """Return the header's scanner. One that is known by name adds its gaps, and what is missing."""
    if (header.starting("scanner geometry") or "cylindrical").lower() != "cylindrical":
        raise InputError(
            "Only a cylindrical 'scanner geometry' can be read from a sinogram. Give the events "
            "with a table of their crystals."
        )
    known = known_scanner(header)
    rings = int(_required(header, ["number of rings"], known and known.rings))
    detectors = int(_required(header, ["number of detectors per ring"], known and known.detectors))
    if not (1 <= rings <= _MOST_CRYSTALS and 4 <= detectors <= _MOST_CRYSTALS):
        raise InputError(
            f"No scanner has {rings} rings of {detectors} detectors. Check the header."
        )
    if known is not None and (rings, detectors) != known.live.shape:
        known = None
    if mashing_of(detectors, views) is None or (
        is_arc_corrected(header) and detectors % (2 * views)
    ):
        if not is_arc_corrected(header):
            raise InputError(f"{views} views do not fit {detectors} detectors per ring.")
        known, detectors = None, 2 * views  # the views were resampled, and so is the ring
    pitch = known and float(known.ring_z.diff().mean()) / 10
    pitch = 10 * _required(header, ["distance between rings (cm)"], pitch)
    offset = header.number("view offset (degrees)", math.degrees(known.start_angle) if known else 0)
    scanner = RingScanner.cylinder(
        rings,
        detectors,
        _radius(header, known),
        pitch,
        start_angle=math.radians(offset),
        name=header.text("originating system", "unknown"),
    )
    if known is not None:
        scanner = replace(known, ring_z=scanner.ring_z, ring_xy=scanner.ring_xy)
    return scanner if times == 1 else _with_time_bins(header, scanner, times)


def _radius(header: Header, known: RingScanner | None) -> float:
    if known is not None and stated_number(header, "inner ring diameter (cm)") is None:
        return known.radius
    depth = stated_number(header, "average depth of interaction (cm)") or 0
    return 5 * _required(header, ["inner ring diameter (cm)"]) + 10 * depth


def _with_time_bins(header: Header, scanner: RingScanner, times: int) -> RingScanner:
    width = scanner.tof_bin_width if times == scanner.tof_bins else None
    if width is None or stated_number(header, *_TOF_SIZES):
        stated = _required(header, _TOF_SIZES) * header.count("TOF mashing factor", 1)
        if width is not None and abs(stated / width - 1) > 0.02:
            header.notices.append(
                f"The header's time bins are {stated:.4g} ps wide, which is used, but those of "
                f"the scanner {scanner.name} are {width:.4g} ps."
            )
        width = stated
    return replace(
        scanner,
        tof_bins=times,
        tof_bin_width=width,
        tof_resolution=stated_number(header, *_TOF_RESOLUTIONS) or scanner.tof_resolution,
        coincidence_window=times * width,
    )


def _required(header: Header, keys: Sequence[str], default: Any = None) -> float:
    value = stated_number(header, *keys) or default
    if value is None:
        raise InputError(
            f"A fully 3D or time-of-flight sinogram needs '{keys[0]}', which the header lacks. "
            f"Add the line '{keys[0]} := ...'."
        )
    return float(value)


def _put_planes_first(sinograms: np.ndarray, layout: SinogramLayout) -> None:
    """Turn each segment from `(views, planes, bins)` to `(planes, views, bins)`, in place."""
    for sinogram in sinograms:
        for segment in np.split(sinogram, np.cumsum(layout.segment_sizes)[:-1]):
            segment[:] = segment.reshape(layout.views, -1, layout.bins).swapaxes(0, 1).copy()


def _stored_time_bins(header: Header, count: int) -> np.ndarray:
    """Return where each of our time bins is stored. STIR's ascend toward the first crystal."""
    usual = list(range(-(count // 2), count - count // 2))
    order = header.numbers("TOF bin order") if "TOF bin order" in header else usual
    if sorted(order) != usual:
        raise InputError(f"'TOF bin order' must list each of {usual[0]} to {usual[-1]} once.")
    return np.argsort(order)[::-1]
