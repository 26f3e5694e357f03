"""What a DICOM NM TOMO file may say that the cameras do not model: refused, or told."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.dicom.nm_attributes import GE, has, numbers, private

_COLLIMATORS = {"FANB": "fan-beam", "CONE": "cone-beam", "SLNT": "slant-hole"}
_COLLIMATORS |= {"ASTG": "astigmatic", "DIVG": "diverging"}
_CORRECTIONS = {"ATTN": "attenuation", "SCAT": "scatter", "DECY": "decay", "DTIM": "dead time"}
_GEOMETRY = {
    "CenterOfRotationOffset": "mm, which blurs the image",
    "ZoomCenter": "mm, which blurs the image if it is across the axis",
    "GantryDetectorTilt": "degrees, which blurs the image along the axis",
}
# The SNOMED RT and SNOMED CT codes.
_FEET_FIRST = ("F-10480", "102541007")


def check_acquisition(dataset: Any) -> list[str]:
    """Refuse an acquisition that is not supported, and return the notices about one that is."""
    if "TRANSMISSION" in dataset.ImageType:
        raise InputError("The ImageType is TRANSMISSION. Give the file of the emission scan.")
    for name in ("RRIntervalVector", "TimeSlotVector", "PhaseVector", "TimeSliceVector"):
        if (numbers(dataset, name) > 1).any():
            raise InputError(
                f"The frames are also divided by {name}, as in a gated or planar dynamic scan, "
                "which is not supported. Export ungated projections."
            )
    if "STARGUIDE" in str(dataset.get("ManufacturerModelName") or "").upper():
        raise InputError(
            "The heads of a StarGuide swivel, which is not supported. Only cameras whose heads "
            "face the axis are."
        )
    _check_one_bed(dataset.get("RotationInformationSequence") or [])
    detectors = dataset.get("DetectorInformationSequence") or []
    return [
        *(notice for detector in detectors for notice in _collimator_notices(detector)),
        *_geometry_notices(dataset, detectors),
        *_count_notices(dataset),
    ]


def _check_one_bed(rotations: list[Any]) -> None:
    for name in ("TableTraverse", "TableHeight"):
        places = [float(each.get(name)) for each in rotations if has(each, name)]
        if places and np.ptp(places) > 1:
            raise InputError(
                f"The rotations are at several bed positions ({name} {places} mm), which is "
                "not supported. Export each position as its own file."
            )


def _collimator_notices(detector: Any) -> Iterator[str]:
    kind = detector.get("CollimatorType") or "UNKN"
    supported = "which is not supported. Only parallel holes and a single pinhole are."
    if kind in _COLLIMATORS:
        raise InputError(f"CollimatorType is {kind} ({_COLLIMATORS[kind]}), {supported}")
    if kind == "PINH":
        yield (
            "No pinhole_distance was in the file, whose collimator is a pinhole: give it, "
            "pinhole_diameter and radius, or the image will be wrong."
        )
    elif kind != "PARA" and numbers(detector, "FocalDistance").any():
        raise InputError(f"A FocalDistance other than 0 means a focusing collimator, {supported}")
    elif kind not in ("PARA", "UNKN"):
        yield f"CollimatorType is {kind}: it is taken to have parallel holes."


def _geometry_notices(dataset: Any, detectors: list[Any]) -> Iterator[str]:
    for name, effect in _GEOMETRY.items():
        if name == "CenterOfRotationOffset" and _corrected(dataset, "COR"):
            continue
        largest = max((abs(v) for each in detectors for v in numbers(each, name)), default=0)
        if largest:
            yield f"The file has a {name} of {largest:g} {effect}. It is not corrected for."
    if dataset.get("TypeOfDetectorMotion") == "ACQ DURING STEP":
        yield "TypeOfDetectorMotion is ACQ DURING STEP, but each view is taken to stand still."
    if dataset.get("TypeOfDetectorMotion") == "CONTINUOUS":
        yield (
            "TypeOfDetectorMotion is CONTINUOUS, but each view is taken to stand still, the first "
            "at StartAngle. The image may be turned by half a step."
        )
    codes = dataset.get("PatientGantryRelationshipCodeSequence") or []
    oriented = any(has(each, "ImageOrientationPatient") for each in detectors)
    if not oriented and any(code.get("CodeValue") in _FEET_FIRST for code in codes):
        yield (
            "The patient lies feet first and the file has no ImageOrientationPatient: the head is "
            "taken to be at the top of each frame. Check the image's sides."
        )


def _count_notices(dataset: Any) -> Iterator[str]:
    if done := [name for term, name in _CORRECTIONS.items() if _corrected(dataset, term)]:
        yield (
            f"The projections are already corrected for {' and '.join(done)} (CorrectedImage), so "
            "they are not Poisson counts. Do not correct them again."
        )
    if has(dataset, "CorrectedImage") and not _corrected(dataset, "UNIF"):
        yield "CorrectedImage does not list UNIF. Give the camera's uniformity as factors."
    for term, name in ("NCO", "a non-circular orbit"), ("CLN", "lost counts"):
        if _corrected(dataset, term):
            yield f"The camera has corrected for {name} ({term}). The counts are used as they are."
    if (scale := private(dataset, 0x0011, GE, 0x3B)) not in (None, 0, 1):
        yield f"GE's private Pixel Scale is {scale}. It is not applied to the counts."
    if dataset.get("LossyImageCompression") == "01":
        yield "The projections have been through lossy compression, which changes the counts."
    if (stop := dataset.get("AcquisitionTerminationCondition")) in ("CNTS", "DENS", "OVFL"):
        yield (
            f"AcquisitionTerminationCondition is {stop}: the counts ended the acquisition, but "
            "every view is taken to last its nominal time."
        )


def corrected_for(dataset: Any) -> str | None:
    """Return the corrections that the camera has made, by their names in `Study.applied`."""
    names = {"UNIF": "normalisation", **_CORRECTIONS}
    return ", ".join(name for term, name in names.items() if _corrected(dataset, term)) or None


def _corrected(dataset: Any, term: str) -> bool:
    return term in np.atleast_1d(dataset.get("CorrectedImage") or "")
