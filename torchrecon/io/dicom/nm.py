"""DICOM NM multi-frame files: tomographic projections, and volumes reconstructed from them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pydicom

from torchrecon.errors import InputError
from torchrecon.io.dicom.leniency import lenient
from torchrecon.io.dicom.nm_attributes import detector_items, has, numbers, per_frame, required
from torchrecon.io.dicom.nm_checks import check_acquisition, corrected_for
from torchrecon.io.dicom.nm_orbit import orbit_fields
from torchrecon.io.dicom.nm_patient import patient_fields
from torchrecon.io.dicom.pixels import stored_pixels
from torchrecon.io.dicom.stacks import ras_affine
from torchrecon.io.energy_windows import EnergyWindow, choose_window, energy_fields
from torchrecon.io.files import parsing, reading
from torchrecon.io.frame_order import FrameOrder
from torchrecon.io.images.axes import oriented_volume
from torchrecon.io.limits import check_array
from torchrecon.io.volume import Volume

_NO_SPACING = (
    "The file has no SpacingBetweenSlices: SliceThickness is used, and the slices may be in "
    "reverse order."
)


def read_dicom_nm(path: str | Path, energy_window: int | None = None) -> dict[str, Any]:
    """Return the fields of a `Study` from a TOMO file, with what was assumed under `notices`.

    `energy_window` counts from 1; by default it is the window with the most counts. The image
    has the patient's axes, and `frame_order` says how the counts were turned to get them. A file
    of several rotations gives a dynamic study.
    """
    with _opened(path, "TOMO") as dataset:
        notices = check_acquisition(dataset)
        frames = _frames(dataset)
        order, energies = _choose_window(dataset, frames, energy_window, notices)
        orbit = orbit_fields(dataset, order.chosen, notices)
        row_size, bin_size = map(float, required(dataset, "PixelSpacing"))
        return {
            "modality": "spect",
            "counts": order.turn(frames[order.chosen]),
            "bin_size": bin_size,
            "row_size": row_size,
            **orbit,
            **energies,
            **patient_fields(dataset),
            "corrected_for": corrected_for(dataset),
            "frame_order": order,
            "notices": tuple(dict.fromkeys(notices)),
        }


def read_dicom_nm_image(path: str | Path) -> Volume:
    """Read a RECON TOMO file, such as an attenuation map that the camera has made."""
    with _opened(path, "RECON TOMO") as dataset:
        frames = _frames(dataset)[_slice_order(dataset)]
        place = (dataset.get("DetectorInformationSequence") or [dataset])[0]
        place = place if place.get("ImageOrientationPatient") else dataset
        along_row, along_column = np.reshape(required(place, "ImageOrientationPatient"), (2, 3))
        height, width = map(float, required(dataset, "PixelSpacing"))
        # A negative spacing stacks the slices against the normal of the first.
        spacing = float(dataset.get("SpacingBetweenSlices") or required(dataset, "SliceThickness"))
        notices = [] if dataset.get("SpacingBetweenSlices") else [_NO_SPACING]
        steps = (
            along_row * width,
            along_column * height,
            np.cross(along_row, along_column) * spacing,
        )
        origin = np.array(place.get("ImagePositionPatient") or np.zeros(3), float)
        return oriented_volume(frames.T, ras_affine(steps, origin), notices)


@contextmanager
def _opened(path: str | Path, kind: str) -> Iterator[Any]:
    """Yield the data set of a file whose ImageType says `kind`."""
    with reading(path) as file, parsing(), lenient():
        dataset = pydicom.dcmread(file, force=True, defer_size="1 MB")
        found = "\\".join(np.atleast_1d(dataset.get("ImageType") or [])[2:3])
        if dataset.get("Modality", "NM") != "NM" or found != kind:
            cure = "Export the projections" if kind == "TOMO" else "Export a reconstructed volume"
            raise InputError(
                f"The file has Modality {dataset.get('Modality')} and the ImageType "
                f"{found or 'none'}, which is not supported here. {cure}: NM and {kind}."
            )
        yield dataset


def _frames(dataset: Any) -> np.ndarray:
    """Return `(frames, rows, cols)` with the real-world value map, or else the rescale, applied."""
    shape = [int(required(dataset, name)) for name in ("NumberOfFrames", "Rows", "Columns")]
    syntax = dataset.file_meta.setdefault("TransferSyntaxUID", pydicom.uid.ImplicitVRLittleEndian)
    needed = shape[0] * shape[1] * shape[2] * int(required(dataset, "BitsAllocated")) // 8
    held = len(dataset.get("PixelData") or b"")
    if held < needed and not syntax.value.is_compressed:
        raise InputError(
            f"The file has {held:,} bytes of pixels, but {tuple(shape)} need {needed:,}: it is "
            "truncated. Copy or export it again."
        )
    if dataset.get("ModalityLUTSequence"):
        raise InputError("A ModalityLUTSequence is not supported. Export the file with one slope.")
    check_array(shape, 4, "The pixel data")
    stored = stored_pixels(dataset).reshape(shape).astype(np.float32)
    slope, intercept = dataset.get("RescaleSlope"), dataset.get("RescaleIntercept")
    if maps := dataset.get("RealWorldValueMappingSequence"):
        slope, intercept = _linear_map(maps, stored)
    return stored * float(1 if slope is None else slope) + float(intercept or 0)


def _linear_map(maps: Any, stored: np.ndarray) -> tuple[Any, Any]:
    """Return the slope and intercept of the only map, or of the first that covers every value."""
    for each in maps:
        first = each.get("RealWorldValueFirstValueMapped") or 0
        last = each.get("RealWorldValueLastValueMapped") or np.inf
        covers = len(maps) == 1 or first <= stored.min() <= stored.max() <= last
        if covers and has(each, "RealWorldValueSlope"):
            return each.RealWorldValueSlope, each.get("RealWorldValueIntercept")
    raise InputError(
        "RealWorldValueMappingSequence has a look-up table or a slope for each range of values, "
        "which is not supported. Export the file with one slope."
    )


def _slice_order(dataset: Any) -> np.ndarray:
    number = per_frame(dataset, "SliceVector")
    order = np.argsort(number, kind="stable")
    if has(dataset, "SliceVector") and (np.diff(number[order]) != 1).any():
        raise InputError(
            "SliceVector repeats or skips a slice, so the frames are not one volume. Export each "
            "volume whole, as its own file."
        )
    return order


def _upside_down(dataset: Any) -> np.ndarray:
    """Return whether each frame has the feet at the top. It is seen from its detector."""
    head = per_frame(dataset, "DetectorVector", "NumberOfDetectors")
    upside_down: list[bool] = []
    for detector in detector_items(dataset, int(head.max()) + 1):
        cosines = numbers(detector, "ImageOrientationPatient")
        if len(cosines) != 6:
            upside_down.append(bool(upside_down and upside_down[0]))
            continue
        if abs(cosines[2]) > 0.1:
            raise InputError(
                "By ImageOrientationPatient the frames lie sideways or askew, which is not "
                "supported. Export them with their columns along the patient."
            )
        upside_down.append(cosines[5] > 0.5)
    return np.array(upside_down)[head]


def _choose_window(
    dataset: Any, frames: np.ndarray, wanted: int | None, notices: list[str]
) -> tuple[FrameOrder, dict[str, Any]]:
    """Return the frames of the chosen window, feet first, and the fields of the windows."""
    window = per_frame(dataset, "EnergyWindowVector", "NumberOfEnergyWindows")
    totals = np.bincount(window, frames.sum((1, 2))).tolist()
    windows = [_window(dataset, each) for each in range(len(totals))]
    index = choose_window(totals, windows, wanted, notices)
    if index not in window:
        held = (np.unique(window) + 1).tolist()
        raise InputError(f"Energy window {index + 1} has no frames here. Choose one of {held}.")
    chosen = window == index
    upside_down = _upside_down(dataset)[chosen]
    order = FrameOrder(
        index + 1, len(windows), chosen, ~upside_down, upside_down, in_patient_axes=True
    )
    matches = (_same_views(dataset, window == each, chosen) for each in range(len(windows)))
    projections = [None if each is None else order.turn(frames[each]) for each in matches]
    return order, energy_fields(windows, projections, index, notices)


def _same_views(dataset: Any, others: np.ndarray, chosen: np.ndarray) -> np.ndarray | None:
    """Return the frame among `others` that has each chosen frame's view, if each has one."""
    names = "DetectorVector", "RotationVector", "AngularViewVector"
    places = np.column_stack([per_frame(dataset, name) for name in names])
    ours, theirs = (np.lexsort(places[each].T) for each in (chosen, others))
    if not np.array_equal(places[chosen][ours], places[others][theirs]):
        return None
    return np.flatnonzero(others)[theirs][ours.argsort()]


def _window(dataset: Any, index: int) -> EnergyWindow:
    for window in list(dataset.get("EnergyWindowInformationSequence") or [])[index : index + 1]:
        ranges = tuple(
            (float(each.EnergyWindowLowerLimit), float(each.EnergyWindowUpperLimit))
            for each in window.get("EnergyWindowRangeSequence") or []
            if has(each, "EnergyWindowLowerLimit") and has(each, "EnergyWindowUpperLimit")
        )
        return EnergyWindow(str(window.get("EnergyWindowName") or ""), ranges)
    return EnergyWindow()
