"""DICOM NM multi-frame files: tomographic projections, and volumes reconstructed from them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pydicom

from torchrecon.errors import InputError
from torchrecon.io.dicom_nm_orbit import orbit_fields, per_frame, required
from torchrecon.io.energy_windows import choose_window
from torchrecon.io.files import parsing, reading
from torchrecon.io.limits import check_array
from torchrecon.io.nifti import oriented_volume
from torchrecon.io.volume import Volume

_COLLIMATORS = {"FANB": "fan-beam", "CONE": "cone-beam", "SLNT": "slant-hole"}
_COLLIMATORS |= {"ASTG": "astigmatic", "DIVG": "diverging"}


def read_dicom_nm(path: str | Path, energy_window: int | None = None) -> dict[str, Any]:
    """Return the fields of a `Study` from a TOMO file, with what was assumed under `notices`.

    `energy_window` counts from 1; by default it is the window with the most counts. The image
    has the patient's axes. A file of several rotations gives a dynamic study.
    """
    with _opened(path, "TOMO") as dataset:
        notices: list[str] = []
        if "TRANSMISSION" in dataset.ImageType:
            raise InputError("The ImageType is TRANSMISSION. Give the file of the emission scan.")
        _check_collimators(dataset, notices)
        frames = _frames(dataset)
        window = per_frame(dataset, "EnergyWindowVector", "NumberOfEnergyWindows")
        numbers = range(window.max() + 1)
        totals = [float(frames[window == each].sum()) for each in numbers]
        names = [_window_name(dataset, each) for each in numbers]
        chosen = window == choose_window(totals, names, energy_window, notices)
        row_size, bin_size = map(float, required(dataset, "PixelSpacing"))
        return {
            "modality": "spect",
            "counts": _feet_first(dataset, frames[chosen]),
            "bin_size": bin_size,
            "row_size": row_size,
            **orbit_fields(dataset, chosen, notices),
            "notices": tuple(notices),
        }


def read_dicom_nm_image(path: str | Path) -> Volume:
    """Read a RECON TOMO file, such as an attenuation map that the camera has made."""
    with _opened(path, "RECON TOMO") as dataset:
        frames = _frames(dataset)
        frames = frames[np.argsort(per_frame(dataset, "SliceVector"), kind="stable")]
        place = (dataset.get("DetectorInformationSequence") or [dataset])[0]
        place = place if place.get("ImageOrientationPatient") else dataset
        along_row, along_column = np.reshape(required(place, "ImageOrientationPatient"), (2, 3))
        height, width = map(float, required(dataset, "PixelSpacing"))
        # A negative spacing stacks the slices against the normal of the first.
        spacing = float(dataset.get("SpacingBetweenSlices") or required(dataset, "SliceThickness"))
        steps = (
            along_row * width,
            along_column * height,
            np.cross(along_row, along_column) * spacing,
        )
        affine = np.eye(4)
        affine[:3] = np.column_stack([*steps, place.get("ImagePositionPatient") or np.zeros(3)])
        return oriented_volume(frames.T, np.diag([-1.0, -1.0, 1.0, 1.0]) @ affine, [])


@contextmanager
def _opened(path: str | Path, kind: str) -> Iterator[Any]:
    """Yield the data set of a file whose ImageType says `kind`."""
    with reading(path) as file, parsing(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")  # of names and identifiers, not used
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
    check_array(shape, 4, "The pixel data")
    stored = dataset.pixel_array.reshape(shape).astype(np.float32)
    slope, intercept = dataset.get("RescaleSlope"), dataset.get("RescaleIntercept")
    if maps := dataset.get("RealWorldValueMappingSequence"):
        slope = required(maps[0], "RealWorldValueSlope")
        intercept = maps[0].get("RealWorldValueIntercept")
    return stored * float(1 if slope is None else slope) + float(intercept or 0)


def _feet_first(dataset: Any, frames: np.ndarray) -> np.ndarray:
    """Order the rows from the feet to the head. A frame is seen from the detector, head up."""
    detector = (dataset.get("DetectorInformationSequence") or [dataset])[0]
    orientation = detector.get("ImageOrientationPatient")
    upside_down = orientation and float(orientation[5]) > 0.5
    return frames[:, :, ::-1] if upside_down else frames[:, ::-1]


def _check_collimators(dataset: Any, notices: list[str]) -> None:
    detectors = dataset.get("DetectorInformationSequence") or []
    kinds = {detector.get("CollimatorType") for detector in detectors}
    for kind in kinds & _COLLIMATORS.keys():
        raise InputError(
            f"CollimatorType is {kind}, a {_COLLIMATORS[kind]} collimator, which is not "
            "supported. Only parallel holes and a single pinhole are."
        )
    if "PINH" in kinds:
        notices.append(
            "No pinhole_distance was in the file, whose collimator is a pinhole: give it, "
            "pinhole_diameter and radius, or the image will be wrong."
        )
    offset = any(float(each.get("CenterOfRotationOffset") or 0) for each in detectors)
    if offset and "COR" not in np.atleast_1d(dataset.get("CorrectedImage") or []):
        notices.append("The file has a CenterOfRotationOffset, which is not corrected for.")


def _window_name(dataset: Any, index: int) -> str:
    for window in list(dataset.get("EnergyWindowInformationSequence") or [])[index : index + 1]:
        ranges = [
            f"{each.get('EnergyWindowLowerLimit')} to {each.get('EnergyWindowUpperLimit')} keV"
            for each in window.get("EnergyWindowRangeSequence") or []
        ]
        return " and ".join(ranges) or str(window.get("EnergyWindowName") or "")
    return ""
