"""What the stored values of a DICOM series mean: their scaling, unit and corrections."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.applied import statuses
from torchrecon.io.decay import Decay
from torchrecon.io.dicom.pet_times import Times
from torchrecon.io.dicom.planes import Plane, of_each
from torchrecon.io.dicom.suv import becquerels_per_suv
from torchrecon.io.units import is_concentration

_UNITS = {"BQML": "Bq/mL", "BQ/ML": "Bq/mL", "CNTS": "counts", "{COUNTS}": "counts", "1CM": "1/cm"}
_UNITS |= {"CPS": "counts/s", "{COUNTS}/S": "counts/s", "GML": "g/mL", "CM2ML": "cm2/mL"}
_UNITS |= {"{PROPCOUNTS}": "PROPCNTS", "{PROPCOUNTS}/S": "PROPCPS", "/CM": "1/cm"}
# The term in CorrectedImage, and the attribute of enhanced PET.
CORRECTIONS = {
    "normalisation": ("NORM", "DetectorNormalizationCorrection"),
    "attenuation": ("ATTN", "AttenuationCorrected"),
    "randoms": ("RAN", "RandomsCorrected"),
    "scatter": ("SCAT", "ScatterCorrected"),
    "dead time": ("DTIM", "DeadTimeCorrected"),
}


@dataclass(frozen=True)
class Scaling:
    """`value = slope * stored + intercept` for each plane, and what the values then are."""

    slope: np.ndarray
    intercept: np.ndarray
    units: str | None
    decay: Decay
    suv_factor: float | None = None

    def by(self, factors: np.ndarray | float) -> "Scaling":
        return replace(self, slope=self.slope * factors, intercept=self.intercept * factors)


def read_scaling(grid: np.ndarray, times: Times, notices: list[str]) -> Scaling:
    """Return the scaling that brings planes `(frames, slices)` to one unit and decay state."""
    first = grid[0, 0]
    lines = [rescale_of(plane) for plane in grid.ravel()]
    if len({unit for *_, unit in lines}) > 1:
        raise InputError("The unit differs between the planes. Give one series alone.")
    slope, intercept = np.array([line[:2] for line in lines]).T.reshape(2, *grid.shape)
    units, _, suv_type = (lines[0][2] or "").partition("{SUV")
    scaling = Scaling(slope, intercept, _plain_unit(units), times.decay)
    note_loss(first, notices)
    if first.words("CountsSource") == ["TRANSMISSION"]:
        notices.append("The series is a transmission image, not one of activity.")
    if scaling.units == "counts":
        return _philips(scaling, grid, times.factors, notices)
    if scaling.units in ("g/mL", "cm2/mL"):
        kind = suv_type.rstrip("}") or first.get("SUVType", "BSA" if units == "CM2ML" else "BW")
        return _in_suv(scaling, first, str(kind).upper())
    return scaling.by(times.factors)


def note_loss(plane: Plane, notices: list[str]) -> None:
    """Add a notice if a plane's pixels have been through lossy compression."""
    if plane.words("LossyImageCompression") == ["01"]:
        notices.append("The pixels were compressed with loss, so their values are not exact.")


def unit_of(plane: Plane) -> str | None:
    """Return the unit of a plane's values, if it gives one."""
    maps = plane.get("RealWorldValueMappingSequence", [])
    unit = (_unit_code(maps[0]) if maps else None) or plane.get("Units", "")
    return _plain_unit(unit.partition("{SUV")[0])


def corrections(plane: Plane, units: str | None, decay: Decay) -> dict[str, str]:
    """Return the corrections that a plane mentions, as in `Volume.applied`."""
    listed = plane.words("CorrectedImage")
    found = {"decay": decay.corrected}
    for name, (term, attribute) in CORRECTIONS.items():
        said = plane.words(attribute)
        found[name] = said == ["YES"] if said else term in listed if listed else None
    return statuses(found, units)


def rescale_of(plane: Plane) -> tuple[float, float, str | None]:
    """Return the slope, intercept and unit: of the rescale, or else of a real-world value map."""
    if plane.get("ModalityLUTSequence"):
        raise InputError("A ModalityLUTSequence is not supported. Export the file with one slope.")
    slope, intercept = float(plane.get("RescaleSlope", 1)), float(plane.get("RescaleIntercept", 0))
    kind = str(plane.get("RescaleType", "HU" if plane.get("Modality") == "CT" else "")).upper()
    unit = plane.get("Units", kind if kind in (*_UNITS, "HU") else None)
    maps = plane.get("RealWorldValueMappingSequence", [])
    if not maps or unit in ("BQML", "HU"):
        return slope, intercept, unit
    chosen = next((each for each in maps if is_concentration(_unit_code(each) or "")), maps[0])
    ranges = sum(_unit_code(each) == _unit_code(chosen) for each in maps)
    if ranges > 1 or chosen.get("RealWorldValueSlope") is None:
        raise InputError(
            "RealWorldValueMappingSequence has a look-up table or a slope for each range of "
            "values, which is not supported. Export the file with one slope."
        )
    line = float(chosen.RealWorldValueSlope), float(chosen.get("RealWorldValueIntercept") or 0)
    # Some writers use a map of slope 1 only to name the unit of the rescaled values.
    return *((slope, intercept) if line == (1, 0) else line), _unit_code(chosen) or unit


def _unit_code(mapping: Any) -> str | None:
    codes = mapping.get("MeasurementUnitsCodeSequence") or [{}]
    return codes[0].get("CodeValue") or None


def _plain_unit(unit: str) -> str | None:
    spellings = _UNITS | {"G/ML": "g/mL", "CM2/ML": "cm2/mL", "NONE": "", "1": ""}
    return spellings.get(unit.upper(), unit) or None


def _philips(
    scaling: Scaling, grid: np.ndarray, to_reference: np.ndarray | float, notices: list[str]
) -> Scaling:
    """Apply the private factors by which Philips' counts become Bq/mL, or else SUV."""

    def scaled(element: int) -> Scaling | None:
        factors = of_each(grid, lambda plane: float(plane.private(0x7053, element, "PHILIPS") or 0))
        return scaling.by(factors) if (factors > 0).all() else None

    if activity := scaled(0x1009):
        notices.append("Philips' counts were converted to Bq/mL by their factor (7053,1009).")
        return replace(activity.by(to_reference), units="Bq/mL")
    if not (suv := scaled(0x1000)):
        return scaling.by(to_reference)
    notices.append("Philips' counts were converted by their SUV factor (7053,1000).")
    suv = _in_suv(replace(suv, units="g/mL"), grid[0, 0], "BW")
    decay = scaling.decay
    if not suv.suv_factor or None in (decay.injection, decay.reference, decay.half_life):
        return suv
    activity = suv.by(suv.suv_factor / decay.factors(np.zeros(1), np.ones(1))[0])
    return Scaling(activity.slope, activity.intercept, "Bq/mL", decay)


def _in_suv(scaling: Scaling, plane: Plane, kind: str) -> Scaling:
    factor, decay = becquerels_per_suv(plane, kind), scaling.decay.in_unit(scaling.units)
    return replace(scaling, decay=decay, suv_factor=factor if 0 < factor < math.inf else None)
