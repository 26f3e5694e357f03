"""How strongly water, bone and lead attenuate photons, from NIST's tables (Hubbell and Seltzer)."""

import numpy as np

from torchrecon.errors import InputError

# keV, and the mass attenuation coefficient in cm^2/g with coherent scatter.
_WATER = {20: 0.8096, 30: 0.3756, 40: 0.2683, 50: 0.2269, 60: 0.2059, 80: 0.1837, 100: 0.1707}
_WATER |= {150: 0.1505, 200: 0.137, 300: 0.1186, 400: 0.1061, 500: 0.09687, 600: 0.08956}
# Cortical bone of ICRU 44.
_BONE = {20: 4.001, 30: 1.331, 40: 0.6655, 50: 0.4242, 60: 0.3148, 80: 0.2229, 100: 0.1855}
_BONE |= {150: 0.148, 200: 0.1309, 300: 0.1113, 400: 0.09908, 500: 0.09022, 600: 0.08332}
_BONE_DENSITY = 1.92
_LEAD = {20: 86.36, 30: 30.32, 40: 14.36, 50: 8.041, 60: 5.021, 80: 2.419}
_LEAD_K_EDGE = {88.004: 1.91, 88.005: 7.683}
_LEAD_ABOVE = {
    100: 5.549,
    150: 2.014,
    200: 0.9985,
    300: 0.4031,
    400: 0.2323,
    500: 0.1614,
    600: 0.1248,
}
_LEAD_DENSITY = 11.35


def water_attenuation(energy: float) -> float:
    """Return the attenuation of water in 1/mm at `energy` keV."""
    return _interpolate(_WATER, energy) / 10


def bone_attenuation(energy: float) -> float:
    """Return the attenuation of cortical bone in 1/mm at `energy` keV."""
    return _interpolate(_BONE, energy) * _BONE_DENSITY / 10


def lead_attenuation(energy: float) -> float:
    """Return the attenuation of lead in 1/mm at `energy` keV."""
    return _interpolate(_LEAD | _LEAD_K_EDGE | _LEAD_ABOVE, energy) * _LEAD_DENSITY / 10


def _interpolate(table: dict, energy: float) -> float:
    if not min(table) <= energy <= max(table):
        raise InputError(
            f"The photopeak is {energy:g}, but must be from {min(table)} to {max(table)} keV."
        )
    energies, values = np.log(list(table.items())).T
    return float(np.exp(np.interp(np.log(energy), energies, values)))
