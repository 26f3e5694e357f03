"""The blur of a parallel-hole collimator, from its sizes."""

import math

from torchrecon.errors import InputError
from torchrecon.operators.transforms.blur import FWHM_PER_SIGMA
from torchrecon.physics.materials import lead_attenuation

# Data sheets give the intrinsic resolution at this energy in keV.
_DATA_SHEET_ENERGY = 140.0


def hole_blur(diameter: float, length: float, energy: float) -> tuple[float, float]:
    """Return the `(slope, intercept)` of the Gaussian sigma against the distance `d`, in mm.

    Photons of `energy` keV pass through the ends of the lead septa, which shortens the holes to
    `L = length - 2 / mu`. The FWHM is `diameter * (L + d) / L`.
    """
    effective = length - 2 / lead_attenuation(energy)
    if effective < 2 * diameter:
        raise InputError(
            f"Holes of {diameter:g} mm that are {length:g} mm long do not collimate photons of "
            f"{energy:g} keV. Give hole_diameter and hole_length in mm."
        )
    return diameter / effective / FWHM_PER_SIGMA, diameter / FWHM_PER_SIGMA


def detector_blur(intrinsic_resolution: float, energy: float, bin_size: float) -> float:
    """Return in mm the sigma of a crystal and a bin. The FWHM at 140 keV falls as `energy^-1/2`."""
    crystal = intrinsic_resolution * math.sqrt(_DATA_SHEET_ENERGY / energy) / FWHM_PER_SIGMA
    return math.hypot(crystal, bin_size / math.sqrt(12))
