"""Coded concepts of the DICOM standard (PS3.16), as pydicom lists them."""

from typing import Any

from pydicom import Dataset
from pydicom.sr.codedict import codes
from pydicom.sr.coding import Code

from torchrecon.io.decay import half_life_of

_ENDS = {"HF": "Headfirst", "FF": "FeetFirst"}
_SIDES = {"S": "Supine", "P": "Prone", "DR": "RightLateralDecubitus", "DL": "LeftLateralDecubitus"}
_UNITS = {
    "BQML": ("Bq/ml", "Becquerels/milliliter"),
    "GML": ("g/ml{SUVbw}", "Standardized Uptake Value body weight"),
    "PROPCPS": ("{propcounts}/s", "Proportional to counts per second"),
}


def radionuclide_codes(name: str | None) -> list[Dataset]:
    """Return the code of a nuclide such as `F-18`; none if it is not known."""
    half_life = half_life_of(name)
    listed = [*codes.CID4020.concepts.values(), *codes.CID18.concepts.values()]
    found = [code for code in listed if half_life and half_life_of(code.meaning) == half_life]
    return [_item(code) for code in found[:1]]


def unit_codes(term: str) -> list[Dataset]:
    """Return the code of a term of the attribute Units."""
    value, meaning = _UNITS[term]
    return [_item(Code(value, "UCUM", meaning))]


def set_lying(image: Dataset, position: str) -> None:
    """Say how the patient lay. PET and NM have codes in place of a PatientPosition like `HFS`."""
    end, side = _ENDS.get(position[:2]), _SIDES.get(position[2:])
    image.PatientOrientationCodeSequence, image.PatientGantryRelationshipCodeSequence = [], []
    if end and side:
        lying = _item(codes.SCT.Recumbent)
        lying.PatientOrientationModifierCodeSequence = [_item(getattr(codes.SCT, side))]
        image.PatientOrientationCodeSequence = [lying]
        image.PatientGantryRelationshipCodeSequence = [_item(getattr(codes.SCT, end))]


def _item(code: Any) -> Dataset:
    item = Dataset()
    item.CodeValue, item.CodingSchemeDesignator = code.value, code.scheme_designator
    item.CodeMeaning = code.meaning
    return item
