"""From a CT's Hounsfield units to the attenuation of a tracer's photons."""

import numpy as np

from torchrecon.errors import InputError
from torchrecon.physics.materials import bone_attenuation, water_attenuation

ANNIHILATION_KEV = 511.0
USUAL_KVP = 120.0
AIR = -1000.0
# Carney et al., Med. Phys. 33:976 (2006). By kVp: the HU at which bone begins, and from there the
# rise in 1/mm a HU at 511 keV.
_BONE_LINES = {80: (50, 3.64e-6), 100: (52, 4.43e-6), 110: (43, 4.92e-6), 120: (47, 5.10e-6)}
_BONE_LINES |= {130: (37, 5.51e-6), 140: (30, 5.64e-6)}
KVP_RANGE = min(_BONE_LINES), max(_BONE_LINES)
# Scanners fill what lies beyond their field with values from -1500 down.
PADDING_BELOW = -1200.0
_METAL = 3000.0
_MOST_SAMPLES = 10**6


def attenuation_of(hounsfield: np.ndarray, energy: float, kvp: float) -> np.ndarray:
    """Return the attenuation in 1/mm at `energy` keV. What is below air, or NaN, gives 0.

    Tissue is water and air up to a knee, and water and bone above it:

        mu = water * (1 + min(HU, knee) / 1000) + slope * max(HU - knee, 0)

    The knee and the slope at 511 keV are Carney's. At another energy the same share of bone adds
    more, in proportion to the difference between bone and water there.
    """
    knee, slope = (
        float(np.interp(kvp, list(_BONE_LINES), column))
        for column in zip(*_BONE_LINES.values(), strict=True)
    )
    slope *= _bone_over_water(energy) / _bone_over_water(ANNIHILATION_KEV)
    per_unit = water_attenuation(energy) / -AIR
    mu = np.empty(hounsfield.shape, np.result_type(hounsfield, np.float32))
    for index in np.ndindex(mu.shape[:-2]):  # a slice at a time, as a CT can fill a gigabyte
        above_air = np.fmax(hounsfield[index] - AIR, 0)
        mu[index] = per_unit * above_air + (slope - per_unit) * np.fmax(above_air + AIR - knee, 0)
    return mu


def check_hounsfield(values: np.ndarray) -> list[str]:
    """Refuse an image whose air and tissue are not those of a CT. Return any lesser doubts."""
    sample = values.ravel()[:: values.size // _MOST_SAMPLES | 1]
    measured = sample[sample > PADDING_BELOW]
    tissue = measured[measured > AIR / 2]
    if not len(tissue):
        raise InputError("ct shows nothing denser than lung. Give a CT in Hounsfield units.")
    has_air = np.mean(measured < 0.7 * AIR) > 1e-3
    # Where 1024 was not subtracted, air looks like water, and the body like bone.
    is_raised = not has_air and np.mean(abs(tissue + AIR) < 200) > 0.05
    is_masked = len(measured) < len(sample) and not is_raised
    if not (has_air or is_masked):
        raise InputError(
            f"ct has values from {measured.min():.4g} to {measured.max():.4g}, and no air at "
            f"-1000, so it is not a whole CT in Hounsfield units. {_cure(measured, is_raised)}"
        )
    notices = []
    if np.mean(abs(tissue) < 250) < 0.25:
        notices.append(
            f"ct is about {np.median(tissue):.0f} HU in the body, where soft tissue is near 0. "
            "Check its rescale slope and intercept."
        )
    if np.mean(tissue >= _METAL) > 1e-4:
        notices.append(
            f"ct reaches {tissue.max():.0f} HU, which is metal. It is scaled as bone, so the "
            "activity near it and along its streaks is not reliable."
        )
    return notices


def _cure(values: np.ndarray, is_raised: bool) -> str:
    if values.max() < 1:
        return "If it is an attenuation map, give it as study.mu_map."
    if is_raised:
        return "If its rescale intercept was lost, subtract 1024. An MRI cannot stand in for a CT."
    return "Export it with its rescale, and without a display window or cropping."


def _bone_over_water(energy: float) -> float:
    return bone_attenuation(energy) - water_attenuation(energy)
