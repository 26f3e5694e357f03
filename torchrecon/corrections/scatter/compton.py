"""Compton scatter of 511 keV photons, as an energy window sees it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.operators.transforms.blur import FWHM_PER_SIGMA

_KEV = 511.0
_COSINES = torch.linspace(-1, 1, 2049, dtype=torch.float64)
# Angles that are accepted less often than this share of the likeliest are skipped.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class EnergyWindow:
    """The accepted energies in keV, and the FWHM as a share of 511 keV. It grows as their root."""

    energy_range: tuple[float, float]
    energy_resolution: float

    def by_cosine(self) -> Tensor:
        """Return two rows, for cosines of the scattering angle evenly from -1 to 1.

        The first is the chance a steradian that a photon which scatters goes that way and is
        accepted, over that of an unscattered one. The second is the share that its mu grows by.
        """
        energy = 1 / (2 - _COSINES)
        klein_nishina = energy**2 * (energy + 1 / energy - 1 + _COSINES**2) / 2
        at_peak = _cross_section(energy[-1])
        chance = klein_nishina / at_peak * self._accepted(energy) / self._accepted(energy[-1])
        chance *= chance > _NEGLIGIBLE * chance.max()
        return torch.stack([chance, _cross_section(energy) / at_peak - 1])

    def accepted_share(self) -> float:
        """Return the share of the photons that have scattered once which the window accepts."""
        return 4 * math.pi * float(self.by_cosine()[0].mean())

    def typical_angle(self) -> float:
        """Return the root mean square of the accepted scattering angles, in radians."""
        chance = self.by_cosine()[0]
        return math.sqrt((chance * _COSINES.acos() ** 2).sum() / chance.sum())

    def _accepted(self, energy: Tensor) -> Tensor:
        sigma = max(self.energy_resolution, 1e-3) / FWHM_PER_SIGMA * energy.sqrt()
        low, high = (torch.special.ndtr((end / _KEV - energy) / sigma) for end in self.energy_range)
        return high - low


def _cross_section(k: Tensor) -> Tensor:
    """Klein and Nishina's total, in squared electron radii, at `k` times 511 keV."""
    log, wide = torch.log1p(2 * k), 1 + 2 * k
    terms = (1 + k) / k**2 * (2 * (1 + k) / wide - log / k) + log / (2 * k) - (1 + 3 * k) / wide**2
    return 2 * math.pi * terms
