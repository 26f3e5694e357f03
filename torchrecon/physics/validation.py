"""The checks and defaults of a `Study`. Each step reads and fills a dictionary of its fields."""

import math
from typing import Any

import torch
from torch import Tensor

from torchrecon.errors import InputError, check_choice, check_flag
from torchrecon.geometry.grid import centred_positions
from torchrecon.physics import plausibility
from torchrecon.physics.conversion import (
    as_labels,
    as_length,
    as_positive_vector,
    as_sizes,
    as_tensor,
    as_vector,
    refuse_where,
)
from torchrecon.physics.spect_validation import check_spect

_PET_AXES = "(frames, [slices,] views, bins)"
_SPECT_ONLY = "radius blur pinhole_distance pinhole_diameter row_size view_start view_duration"


def validated(given: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a study in their final form. Doing so twice changes nothing."""
    scan = {**given, "notices": list(given["notices"])}
    scan["modality"] = check_choice("modality", str(scan["modality"]).lower(), ("pet", "spect"))
    _check_counts(scan)
    _check_angles(scan)
    _check_bins(scan)
    _check_corrections(scan)
    if scan["modality"] == "spect":
        check_spect(scan)
    else:
        _check_pet(scan)
    _check_grid(scan)
    _check_images(scan)
    _check_blood(scan)
    _check_system(scan)
    return {**scan, "notices": tuple(dict.fromkeys(scan["notices"]))}


def _check_counts(scan: dict[str, Any]) -> None:
    if scan["counts"] is None:
        raise InputError("counts is missing: give the sinograms or projections.")
    counts = as_tensor("counts", scan["counts"])
    shape = tuple(counts.shape)
    if scan["modality"] == "spect":
        counts = counts[None] if counts.ndim == 3 else counts
        if counts.ndim != 4 or len(counts) != 1:
            raise InputError(f"SPECT counts must be (views, rows, bins), not {shape}.")
    elif counts.ndim == 2:
        counts = counts[None]
    elif counts.ndim not in (3, 4):
        rebin = " Rebin a fully 3D or time-of-flight sinogram to 2D slices first."
        raise InputError(
            "PET counts must be (views, bins), (frames, views, bins) or "
            f"(frames, slices, views, bins), not {shape}.{rebin if counts.ndim > 4 else ''}"
        )
    scan["precorrected"] = check_flag("precorrected", scan["precorrected"] or False)
    if not scan["precorrected"]:
        cure = (
            "Give the prompts as counts and the randoms and scatter as background. Data that "
            "are already corrected need precorrected=true and a least-squares method, such as pwls."
        )
        refuse_where("counts", counts < 0, "negative", cure)
    scan["counts"] = counts


def _check_angles(scan: dict[str, Any]) -> None:
    spect = scan["modality"] == "spect"
    shape = tuple(scan["counts"].shape)
    views = shape[-3 if spect else -2]
    if scan["angles"] is None:
        degrees = 360 if spect else 180
        scan["angles"] = torch.arange(views, dtype=torch.float64) * math.radians(degrees) / views
        scan["notices"].append(f"No angles were given: {views} even views over {degrees} degrees.")
    angles = scan["angles"] = as_vector("angles", scan["angles"])
    if len(angles) != views:
        order = "(views, rows, bins)" if spect else _PET_AXES
        swapped = _swapped_hint(order) if len(angles) in shape else ""
        raise InputError(
            f"angles has {len(angles)} values, but counts of shape {shape[spect:]} has "
            f"{views} views.{swapped}"
        )
    plausibility.refuse_degrees(angles, many_turns=spect)


def _swapped_hint(order: str) -> str:
    return f" Its axes look swapped: they must be {order}, or be named with the option axes."


def _check_bins(scan: dict[str, Any]) -> None:
    bins = scan["counts"].shape[-1]
    even = None
    if scan["bin_size"] is not None:
        scan["bin_size"] = as_length("bin_size", scan["bin_size"])
        even = centred_positions(bins, scan["bin_size"])
    if scan["bin_positions"] is None:
        if even is None:
            raise InputError(
                "The bin spacing is missing: give bin_size or bin_positions in mm, for example "
                "with the option study.bin_size=2.0."
            )
        scan["bin_positions"] = even
    positions = as_vector("bin_positions", scan["bin_positions"], bins, "bin")
    steps = positions.diff()
    if not ((steps > 0).all() or (steps < 0).all()):
        raise InputError("bin_positions must rise, or fall, from each bin to the next.")
    if even is not None and (positions - even).abs().max() > 1e-3 * scan["bin_size"]:
        raise InputError("bin_size and bin_positions disagree: give only one of them.")
    scan["bin_positions"] = positions


def _check_corrections(scan: dict[str, Any]) -> None:
    counts = scan["counts"]
    for name, default in (("factors", 1.0), ("background", 0.0)):
        value = as_tensor(name, default if scan[name] is None else scan[name], counts)
        sizes = zip(reversed(value.shape), reversed(counts.shape), strict=False)
        if value.ndim > counts.ndim or any(size not in (1, wanted) for size, wanted in sizes):
            raise InputError(
                f"{name} has shape {tuple(value.shape)}, which does not broadcast to the shape "
                f"of counts, {tuple(counts.shape)}."
            )
        refuse_where(name, value < 0, "negative", "It must be zero or positive.")
        scan[name] = value
    if not scan["factors"].any():
        raise InputError("factors is 0 everywhere, which marks every bin as dead.")
    largest = float(scan["factors"].detach().max())
    if counts.dtype == torch.float32 and not 1e-15 < largest < 1e15:
        raise InputError(
            f"factors reach {largest:.1e}, too far from 1 for float32. Change the unit."
        )


def _check_pet(scan: dict[str, Any]) -> None:
    for name in _SPECT_ONLY.split():
        if scan[name] is not None:
            raise InputError(f"{name} describes a SPECT camera: set modality=spect, or remove it.")
    counts = scan["counts"]
    slices = counts.shape[1] if counts.ndim == 4 else None
    if scan["slices"] is not None and as_sizes("slices", scan["slices"], 1) != (slices,):
        raise InputError("In PET the slices come from the shape of counts: remove slices.")
    scan["slices"] = slices
    plausibility.refuse_swapped_sinogram(counts, scan["factors"], scan["background"])
    for name in ("frame_start", "frame_duration"):
        given = 1 if scan[name] is None else len(as_vector(name, scan[name]))
        if given not in (1, len(counts)) and given in counts.shape:
            raise InputError(
                f"{name} has {given} values, but counts of shape {tuple(counts.shape)} has "
                f"{len(counts)} frames.{_swapped_hint(_PET_AXES)}"
            )
    _check_frames(scan, len(counts))


def _check_frames(scan: dict[str, Any], frames: int) -> None:
    start, duration = scan["frame_start"], scan["frame_duration"]
    if start is not None:
        start = as_vector("frame_start", start, frames, "frame")
        refuse_where("frame_start", start.diff() <= 0, "unsorted", "Frames must be in time order.")
    if duration is None:
        duration = 1.0
        scan["notices"].append("No frame_duration was given: each frame is taken to last 1 s.")
    duration = as_positive_vector("frame_duration", duration, frames, "frame")
    if start is None:
        start = duration.cumsum(0) - duration
    elif (start.diff() < 0.99 * duration[:-1]).any():
        scan["notices"].append("Frames overlap: check that frame_duration holds lengths, in s.")
    scan["frame_start"], scan["frame_duration"] = start, duration


def _check_grid(scan: dict[str, Any]) -> None:
    positions = scan["bin_positions"]
    spacing = scan["bin_size"] or (
        float(positions.diff().abs().median()) if positions[1:].numel() else 1.0
    )
    width = 2 * float(positions.abs().max()) + spacing
    if scan["image_shape"] is not None:
        scan["image_shape"] = as_sizes("image_shape", scan["image_shape"], 2)
    if scan["pixel_size"] is None:
        scan["pixel_size"] = width / max(scan["image_shape"]) if scan["image_shape"] else spacing
        scan["notices"].append(f"No pixel_size was given: {scan['pixel_size']:.4g} mm.")
    scan["pixel_size"] = as_length("pixel_size", scan["pixel_size"])
    if scan["image_shape"] is None:
        side = math.ceil(width / scan["pixel_size"] - 1e-6)
        scan["image_shape"] = side, side
        scan["notices"].append(f"No image_shape was given: {side} x {side} covers the bins.")
    thickness = scan["slice_thickness"]
    scan["slice_thickness"] = as_length(
        "slice_thickness", scan["pixel_size"] if thickness is None else thickness
    )
    scan["resolution"] = as_length("resolution", scan["resolution"], or_zero=True)


def _check_images(scan: dict[str, Any]) -> None:
    counts, plane = scan["counts"], scan["image_shape"]
    grid = plane if scan["slices"] is None else (scan["slices"], *plane)
    series = len(scan["frame_start"]), *grid
    if scan["mu_map"] is not None:
        shapes = [grid, plane, series] if scan["modality"] == "pet" else [grid, plane]
        scan["mu_map"] = _on_grid("mu_map", as_tensor("mu_map", scan["mu_map"], counts), shapes)
        plausibility.refuse_attenuation_unit(scan["mu_map"])
    if scan["truth"] is not None:
        scan["truth"] = _on_grid("truth", as_tensor("truth", scan["truth"], counts), [series])
    if scan["labels"] is not None:
        scan["labels"] = _on_grid("labels", as_labels("labels", scan["labels"], counts), [grid])


def _on_grid(name: str, image: Tensor, shapes: list[tuple[int, ...]]) -> Tensor:
    """Return the image in the first of `shapes` that it has, but for axes of size 1."""
    for shape in shapes:
        if list(image.squeeze().shape) == [size for size in shape if size != 1]:
            return image.reshape(shape)
    swapped = sorted(image.shape) == sorted(shapes[0])
    cure = "Its axes look swapped." if swapped else "Resample it, leave it out, or set the grid."
    raise InputError(
        f"{name} has shape {tuple(image.shape)}, but the image has {shapes[0]}. {cure}"
    )


def _check_blood(scan: dict[str, Any]) -> None:
    curves = [name for name in ("plasma", "blood") if scan[name] is not None]
    if scan["blood_time"] is None:
        if curves:
            raise InputError(f"{curves[0]} needs blood_time: the time of each sample, in s.")
        return
    scan["blood_time"] = as_vector("blood_time", scan["blood_time"])
    for name in curves:
        scan[name] = as_vector(name, scan[name], len(scan["blood_time"]), "blood_time")


def _check_system(scan: dict[str, Any]) -> None:
    system = scan["system"]
    if system is None:
        return
    axes = 3 if scan["modality"] == "spect" else 2
    wanted = (scan["slices"], *scan["image_shape"])[-axes:], tuple(scan["counts"].shape[-axes:])
    if (system.input_shape, system.output_shape) != wanted:
        raise InputError(
            f"The projector maps {system.input_shape} to {system.output_shape}, but the scan "
            f"needs {wanted[0]} to {wanted[1]}."
        )
