"""From the kinds of SUV that DICOM defines (PS3.3, C.8.9.1) back to activity."""

import math

from torchrecon.io.dicom.planes import Plane


def becquerels_per_suv(plane: Plane, kind: str) -> float:
    """Return the Bq/mL at the injection of an SUV of 1; NaN if the plane does not give enough."""
    dose, weight = plane.dose(), plane.number("PatientWeight")
    height = plane.number("PatientSize")
    if not weight > 0:
        return math.nan
    # Scanners also write grams and centimetres.
    weight /= 1000 if weight > 1000 else 1
    height = (100 * height if height < 3 else height) or math.nan
    if kind == "BSA":
        return dose / (71.84 * weight**0.425 * height**0.725)
    male, female = _masses(kind, weight, height)
    mass = {"M": male, "F": female}.get(plane.get("PatientSex"), (male + female) / 2)
    return dose / (1000 * mass)


def _masses(kind: str, weight: float, height: float) -> tuple[float, float]:
    """Return the mass in kg that an SUV refers to, for a man and for a woman. Height is in cm."""
    stout, index = (weight / height) ** 2, 1e4 * weight / height**2
    james = 1.07 * weight - 148 * stout
    janmahasatian = 9270 * weight / (6680 + 216 * index), 9270 * weight / (8780 + 244 * index)
    return {
        "BW": (weight, weight),
        "LBM": (1.10 * weight - 120 * stout, james),
        "LBMJAMES128": (1.10 * weight - 128 * stout, james),
        "LBM(JAMES128)": (1.10 * weight - 128 * stout, james),
        "LBMJANMA": janmahasatian,
        "LBM(JANMA)": janmahasatian,
        "IBW": (48 + 1.06 * (height - 152), 45.5 + 0.91 * (height - 152)),
    }.get(kind, (math.nan, math.nan))
