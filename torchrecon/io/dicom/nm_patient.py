"""Where a DICOM NM TOMO scan lies in the patient's frame, and when it began."""

from typing import Any

import numpy as np

from torchrecon.io.dicom.nm_attributes import detector_items, numbers, required
from torchrecon.io.dicom.planes import Plane
from torchrecon.io.wall_clock import DAY, injection_of

_HEAD_UP = np.array([1.0, 0, 0, 0, 0, -1])


def patient_fields(dataset: Any) -> dict[str, Any]:
    """Return `patient_origin` and `frame_of_reference`, each if the file has it."""
    fields = {
        "patient_origin": _origin(dataset),
        "frame_of_reference": str(dataset.get("FrameOfReferenceUID") or "") or None,
    }
    return {name: value for name, value in fields.items() if value is not None}


def _origin(dataset: Any) -> tuple[float, ...] | None:
    """Return in LPS mm the point of the axis of rotation that the middle of each frame sees.

    The standard gives the first pixel of a frame, but not how deep it lies, and makers differ.
    """
    detector = detector_items(dataset, 1)[0]
    corner = numbers(detector, "ImagePositionPatient")
    if len(corner) != 3:
        return None
    cosines = numbers(detector, "ImageOrientationPatient")
    along_row, along_column = (cosines if len(cosines) == 6 else _HEAD_UP).reshape(2, 3)
    row_size, bin_size = map(float, required(dataset, "PixelSpacing"))
    half_width = bin_size * (dataset.Columns - 1) / 2
    middle = corner + half_width * along_row + row_size * (dataset.Rows - 1) / 2 * along_column
    maker = str(dataset.get("Manufacturer") or "").upper()
    if not corner[:2].any():  # as Siemens has it: only z is given, and y is 0 on the table
        rotation = required(dataset, "RotationInformationSequence")[0]
        middle[:2] = 0, -float(rotation.get("TableHeight") or 0)
    elif maker.startswith("GE") and corner[1]:  # the first voxel of a transverse slice
        middle[:2] = corner[:2] + half_width
    elif maker.startswith("MEDISO"):
        middle[:2] = corner[0] + half_width, 0
    return tuple(middle.tolist())


def seconds_after_injection(dataset: Any, duration: float, notices: list[str]) -> float:
    """Return the time from the injection to the first view, or 0 if the file does not say."""
    plane = Plane(dataset)
    start, stated = plane.began(), plane.clock("RadiopharmaceuticalStart")
    injection = injection_of(stated, start, start + duration, None, notices)
    if injection is None:
        return 0.0
    if min(stated, start) < DAY:
        notices.append(
            "The injection has a time but no date: the scan is taken to start "
            f"{start - injection:.0f} s after it. If days lie between them, give frame_start."
        )
    return start - injection
