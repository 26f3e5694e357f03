"""Interfile SPECT projections. They are stored by frame, energy window, head and view."""

from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.energy_windows import EnergyWindow, choose_window, energy_fields
from torchrecon.io.frame_order import FrameOrder
from torchrecon.io.interfile import simind
from torchrecon.io.interfile.data import read_data
from torchrecon.io.interfile.dialects import is_gate, is_simind, is_stir, starts_at_the_head
from torchrecon.io.interfile.header import Header
from torchrecon.io.interfile.spect_orbit import check_centre, view_degrees, view_radii
from torchrecon.io.interfile.stated import corrected_for


def spect_fields(header: Header, energy_window: int | None) -> dict[str, Any]:
    """Return the fields of a `Study`, and under `frame_order` how the counts were turned."""
    header.choice("type of data", ["tomographic"], "tomographic")
    if (
        header.count("number of time frames", 1) > 1
        or header.count("number of time windows", 1) > 1
    ):
        raise InputError(
            "The header has several time frames, but no time for each view. Save the views in a "
            "scan file with view_start and view_duration."
        )
    windows = header.count("number of energy windows", 1)
    heads, views = _heads_and_views(header, windows)
    plane = header.count("matrix size [2]"), header.count("matrix size [1]")
    data = read_data(header, (1, windows * heads * views, *plane)).reshape(windows, -1, *plane)
    order = _frame_order(header, data, energy_window)
    data, degrees = order.turn(data), view_degrees(header, heads, views)
    check_centre(header)
    _note_axes(header, order)
    energies = energy_fields(
        _windows(header, windows), list(data), order.window - 1, header.notices
    )
    fields = {
        "modality": "spect",
        "counts": data[order.window - 1],
        "angles": np.radians((180 - degrees if is_stir(header) else degrees) % 360),
        "radius": view_radii(header, heads, views),
        **_times(header, heads, views),
        **energies,
        **(simind.camera_fields(header, energies.get("energy_range")) if is_simind(header) else {}),
        "corrected_for": corrected_for(header),
        "frame_order": order,
    }
    for name, axis in (("bin_size", 1), ("row_size", 2)):
        key = f"scaling factor (mm/pixel) [{axis}]"
        fields[name] = header.number(key) if key in header else None
    return {name: value for name, value in fields.items() if value is not None}


def _frame_order(header: Header, data: np.ndarray, wanted: int | None) -> FrameOrder:
    """Choose a window of `(windows, views, rows, bins)`, and the axes to reverse."""
    windows, views = data.shape[:2]
    with np.errstate(invalid="ignore", over="ignore"):
        totals = data.sum((1, 2, 3), dtype=float).tolist()
    index = choose_window(totals, _windows(header, windows), wanted, header.notices)
    chosen = np.repeat(np.arange(windows) == index, views)
    head_first = starts_at_the_head(header)
    # STIR's projectors put angle 0 beside the last row, which mirrors the bins too.
    return FrameOrder(
        window=index + 1,
        windows=windows,
        chosen=chosen,
        rows_reversed=head_first,
        bins_reversed=is_stir(header),
        in_patient_axes=head_first,
        images_follow_rows=head_first,
    )


def _note_axes(header: Header, order: FrameOrder) -> None:
    if is_stir(header):
        notice = "These are STIR's files, so the image has the axes of STIR's images."
    elif order.in_patient_axes:
        notice = (
            "The top row is the head, so the rows are reversed: slices run from the feet to the "
            "head."
        )
    elif is_gate(header):
        notice = (
            "GATE does not record where its first head starts, or which way its rows run. The head "
            "is taken to start at the top: check that the image is not turned or mirrored."
        )
    else:
        notice = (
            "The header does not say how the patient lay, so slices follow the rows as stored. If "
            "the top row is the head, add the line 'patient orientation := head_in'."
        )
    header.notices.append(notice)


def _heads_and_views(header: Header, windows: int) -> tuple[int, int]:
    """Return the number of heads that are stored apart, and the views of each."""
    heads, views = (
        header.count("number of detector heads", 1),
        header.count("number of projections"),
    )
    images = header.count("total number of images", windows * heads * views)
    if images == windows * views:  # the camera has merged its heads into one orbit
        return 1, views
    if images != windows * heads * views:
        raise InputError(
            f"'total number of images' is {images}, but {windows} energy windows of {heads} heads "
            f"with {views} projections make {windows * heads * views}. Correct the header."
        )
    return heads, views


def _times(header: Header, heads: int, views: int) -> dict[str, Any]:
    """Return `view_duration`, and the frame where it is not all the views one after another."""
    frame = header.frame_times(1)
    whole = float(frame["frame_duration"][0]) if "frame_duration" in frame else 0
    whole = whole or header.number_or("study duration (sec)", 0)
    each = header.number("time per projection (sec)", 0) or whole / views
    return {
        "view_duration": each or None,
        "frame_start": frame.get("frame_start"),
        "frame_duration": each * views if each and heads > 1 else None,
    }


def _windows(header: Header, count: int) -> list[EnergyWindow]:
    keys = header.with_comments() if is_simind(header) else header
    windows = []
    for number in range(1, count + 1):
        levels = [f"energy window {end} level" for end in ("lower", "upper")]
        if count > 1 or f"{levels[0]} [1]" in keys:
            levels = [f"{key} [{number}]" for key in levels]
        low, high = (keys.number_or(key, 0) for key in levels)
        name = keys.text(f"energy window [{number}]", "")
        windows.append(EnergyWindow(name, ((low, high),) if high else ()))
    return windows
