"""The PET Image of DICOM (PS3.3, A.21): a file for each slice and frame."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pydicom import Dataset
from pydicom.uid import PositronEmissionTomographyImageStorage

from torchrecon.io.decay import mean_time
from torchrecon.io.dicom.writing.header import set_start
from torchrecon.io.dicom.writing.stack import Stack
from torchrecon.io.dicom.writing.values import decimal, decimals, set_pixels, slopes_of


def pet_images(
    header: Dataset, stack: Stack, method: Mapping[str, Any], notices: list[str]
) -> Iterator[Dataset]:
    """Yield `header` as each image in turn, frame by frame. Each slice has a slope of its own."""
    frames, slices = stack.values.shape[:2]
    image = header
    image.SOPClassUID, image.Modality = PositronEmissionTomographyImageStorage, "PT"
    image.ImageType = ["ORIGINAL", "PRIMARY"]
    image.SeriesType = ["DYNAMIC" if frames > 1 else "STATIC", "IMAGE"]
    image.CountsSource, image.CollimatorType = "EMISSION", ""
    image.ReconstructionMethod = str(method["name"])[:64]
    image.NumberOfSlices = slices
    if frames > 1:
        image.NumberOfTimeSlices = frames
    image.ImageOrientationPatient = decimals(stack.cosines)
    _notice_suv(image, notices)
    slopes = slopes_of(stack.peaks, stack.dtype)
    for frame in range(frames):
        _set_times(image, stack, frame, notices)
        for index, position in enumerate(stack.positions):
            image.ImageIndex = image.InstanceNumber = frame * slices + index + 1
            image.ImagePositionPatient = decimals(position)
            image.SliceLocation = decimals(position @ np.cross(*stack.cosines))
            set_pixels(image, stack.values[frame, index], slopes[frame, index], stack.dtype)
            yield image


def _set_times(image: Dataset, stack: Stack, frame: int, notices: list[str]) -> None:
    """FrameReferenceTime is when a decaying activity is at its mean over the frame."""
    start, duration = float(stack.start[frame]) - stack.reference, float(stack.duration[frame])
    half_life = image.RadiopharmaceuticalInformationSequence[0].get("RadionuclideHalfLife")
    rate = math.log(2) / half_life if half_life else 0.0
    mean = start + (float(mean_time(rate, np.array(duration))) if rate else duration / 2)
    set_start(image, start)
    image.ActualFrameDuration = max(round(1000 * duration), 1)
    image.FrameReferenceTime = decimal(1000 * mean)
    if image.DecayCorrection == "NONE":
        return
    image.DecayFactor = decimal(math.exp(rate * mean))
    if not rate:
        notices.append(
            "DICOM needs each frame's DecayFactor, but the half-life is not known: it is written "
            "as 1. Give exam.radionuclide."
        )


def _notice_suv(image: Dataset, notices: list[str]) -> None:
    tracer = image.RadiopharmaceuticalInformationSequence[0]
    needs = {
        "exam.dose": tracer.get("RadionuclideTotalDose"),
        "exam.injection": tracer.get("RadiopharmaceuticalStartTime"),
        "exam.weight": image.get("PatientWeight"),
    }
    missing = [name for name, value in needs.items() if not value]
    if image.Units == "BQML" and missing:
        notices.append(f"A viewer can show the DICOM series as SUV only with {', '.join(missing)}.")
