"""The unit of a DICOM series, and its values as 16-bit integers with a slope."""

import numpy as np
from numpy.typing import ArrayLike
from pydicom import Dataset

from torchrecon.io.units import activity_factor, is_concentration, is_suv_by_weight
from torchrecon.io.volume import Volume

# dcm2niix takes slopes that differ by less than 1.2e-7 for the same, however small they are.
_DISTINCT_SLOPES = 1e-6


def unit_term(volume: Volume, notices: list[str]) -> tuple[str, float]:
    """Return DICOM's term for the unit, and the factor that brings the values to it."""
    units = volume.units or ""
    if is_suv_by_weight(units):
        return "GML", 1.0
    if not is_concentration(units):
        notices.append(
            f"The image is {f'in {units}' if units else 'not known to be in Bq/mL'}, so the DICOM "
            "series has the unit PROPCPS: proportional to counts a second. If its factors "
            "calibrate it, give study.units."
        )
        return "PROPCPS", 1.0
    factor = activity_factor(units, "Bq/mL")
    if factor != 1:
        notices.append(f"The DICOM series is in Bq/mL, and the other files are in {units}.")
    return "BQML", factor


def slopes_of(peaks: np.ndarray, dtype: type[np.integer]) -> np.ndarray:
    """Return for each largest magnitude the slope that makes it the largest integer."""
    slopes = peaks.astype(float) / np.iinfo(dtype).max
    largest = slopes.max() or 1.0
    slopes = np.where(slopes > 1e-9 * largest, slopes, largest)
    return slopes if np.ptp(slopes) > _DISTINCT_SLOPES else np.full_like(slopes, largest)


def set_pixels(image: Dataset, values: np.ndarray, slope: float, dtype: type[np.integer]) -> None:
    """Store `([frames,] rows, cols)` so that each is `RescaleSlope` times its integer."""
    image.RescaleSlope, image.RescaleIntercept = decimal(slope), "0"
    stored = np.rint(values / np.float64(image.RescaleSlope)).astype(dtype)
    image.Rows, image.Columns = stored.shape[-2:]
    image.SamplesPerPixel, image.PhotometricInterpretation = 1, "MONOCHROME2"
    image.BitsAllocated, image.BitsStored, image.HighBit = 16, 16, 15
    image.PixelRepresentation = int(dtype is np.int16)
    image.add_new("PixelData", "OW", stored.astype(stored.dtype.newbyteorder("<")).tobytes())


def decimal(number: float) -> str:
    """Return a number in the 16 characters that DICOM allows."""
    return f"{number + 0.0:.9g}"


def decimals(numbers: ArrayLike) -> list[str]:
    """Return lengths or cosines, without the dust that rounding leaves."""
    return [decimal(round(float(each), 7)) for each in np.ravel(numbers)]
