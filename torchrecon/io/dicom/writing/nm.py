"""The NM Image of DICOM (PS3.3, A.5), as RECON TOMO: a file for each frame, with all its slices."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pydicom import Dataset
from pydicom.tag import Tag
from pydicom.uid import NuclearMedicineImageStorage

from torchrecon.io.dicom.writing.codes import unit_codes
from torchrecon.io.dicom.writing.header import set_start
from torchrecon.io.dicom.writing.stack import Stack
from torchrecon.io.dicom.writing.values import decimal, decimals, set_pixels, slopes_of

_NM_TERMS = {"NORM": "UNIF", "DCAL": None}


def nm_images(
    header: Dataset, stack: Stack, method: Mapping[str, Any], notices: list[str]
) -> Iterator[Dataset]:
    """Yield `header` as each volume in turn.

    NM has no attributes for the unit, the slope, the decay state or the length of a scan. As
    cameras do, the series borrows them from PET. It also has the standard's real-world value map.
    """
    image, slices = header, len(stack.positions)
    image.SOPClassUID, image.Modality = NuclearMedicineImageStorage, "NM"
    image.ImageType = ["ORIGINAL", "PRIMARY", "RECON TOMO", "EMISSION"]
    terms = (_NM_TERMS.get(term, term) for term in np.atleast_1d(image.CorrectedImage))
    image.CorrectedImage = [str(term) for term in terms if term]
    image.ConvolutionKernel = str(method["name"])[:16]
    tracer = image.RadiopharmaceuticalInformationSequence[0]
    if "RadionuclideTotalDose" in tracer:
        tracer.RadionuclideTotalDose = decimal(tracer.RadionuclideTotalDose / 1e6)  # NM has MBq
    image.NumberOfFrames = image.NumberOfSlices = slices
    image.FrameIncrementPointer, image.SliceVector = Tag("SliceVector"), [*range(1, slices + 1)]
    image.SpacingBetweenSlices = image.SliceThickness
    image.NumberOfEnergyWindows = image.NumberOfDetectors = image.NumberOfRotations = 1
    image.EnergyWindowInformationSequence, image.RotationInformationSequence = [], []
    image.DetectorInformationSequence = [_detector(stack)]
    image.CountsAccumulated = None
    slopes = slopes_of(stack.peaks.max(1), stack.dtype)
    for frame, values in enumerate(stack.values):
        image.InstanceNumber = image.AcquisitionNumber = frame + 1
        set_start(image, float(stack.start[frame]) - stack.reference)
        image.AcquisitionDuration = float(stack.duration[frame])
        set_pixels(image, values, slopes[frame], stack.dtype)
        image.RealWorldValueMappingSequence = [_value_map(image, stack.dtype)]
        yield image


def _detector(stack: Stack) -> Dataset:
    detector = Dataset()
    detector.CollimatorType, detector.FocalDistance = "", None
    detector.ImageOrientationPatient = decimals(stack.cosines)
    detector.ImagePositionPatient = decimals(stack.positions[0])
    return detector


def _value_map(image: Dataset, dtype: type[np.integer]) -> Dataset:
    item, limits = Dataset(), np.iinfo(dtype)
    kind = "SS" if limits.min else "US"
    item.add_new("RealWorldValueFirstValueMapped", kind, limits.min)
    item.add_new("RealWorldValueLastValueMapped", kind, limits.max)
    item.RealWorldValueSlope, item.RealWorldValueIntercept = float(image.RescaleSlope), 0.0
    item.MeasurementUnitsCodeSequence = unit_codes(image.Units)
    item.LUTLabel = image.Units
    item.LUTExplanation = item.MeasurementUnitsCodeSequence[0].CodeMeaning
    return item
