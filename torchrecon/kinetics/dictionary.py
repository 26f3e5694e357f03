"""The dictionary of exponentials, which `depict`, `de` and `sdes` fit curves with."""

import math

import torch
from torch import Tensor

from torchrecon.errors import InputError, check_count, check_positive
from torchrecon.kinetics.convolution import Convolution
from torchrecon.kinetics.frames import Frames
from torchrecon.kinetics.input_function import InputFunction
from torchrecon.kinetics.reference import Reference

# A scan cannot tell slower washout, in units of 1 / its length, from none at all.
_SLOWEST = 0.25


class Dictionary:
    """Whole blood, then plasma convolved with each of `size` exponentials, as frame means.

    Any compartment model is a sum of a few of these atoms with coefficients that are not negative.

    Args:
        slowest, fastest: The range of the rates in 1/min, which are even in their logarithm.
            The slowest is by default a quarter over the length of the scan.

    Attributes:
        rates: `(size,)`.
        atoms: `(frames, 1 + size)`, in float64. A curve is `atoms @ coefficients`.
    """

    def __init__(
        self,
        blood: InputFunction,
        frames: Frames,
        size: int = 64,
        slowest: float | None = None,
        fastest: float = 3.0,
    ) -> None:
        convolve = Convolution(blood, frames)
        fastest = check_positive("fastest", fastest)
        if slowest is None:
            slowest = min(_SLOWEST / convolve.span, fastest / 10)
        if check_positive("slowest", slowest) >= fastest:
            raise InputError(
                f"slowest ({slowest:g}) must be below fastest ({fastest:g}), in 1/min."
            )
        ends = math.log10(slowest), math.log10(fastest)
        self.rates = torch.logspace(*ends, check_count("size", size, 2), dtype=torch.float64)
        self.atoms = torch.cat([convolve.whole_blood[None], convolve(self.rates)]).T

    def parameters(self, coefficients: Tensor) -> dict[str, Tensor]:
        """Return K1, vB and VT, each `(...)`, of `coefficients`, `(1 + size, ...)`.

        `vB` is the first coefficient. `K1` is the sum of the others, and `VT` their sum over
        their rates, both divided by `1 - vB`, or by a half where a voxel is mostly blood.
        """
        volume, amplitudes = coefficients[0], coefficients[1:]
        tissue = (1 - volume).clamp_min(0.5)
        area = torch.tensordot(1 / self.rates.to(coefficients), amplitudes, dims=1)
        return {"K1": amplitudes.sum(0) / tissue, "vB": volume, "VT": area / tissue}


class ReferenceDictionary(Dictionary):
    """A reference region's curve, then the curves of SRTM2 with R1 = 1 and each of `size` rates.

    If the reference is one compartment, these are the plasma's atoms without the plasma. So any
    tissue is again a sum of a few, with coefficients that are not negative.
    """

    def __init__(
        self, reference: Reference, k2prime: float, size: int, slowest: float | None, fastest: float
    ) -> None:
        super().__init__(reference.as_input(), reference.frames, size, slowest, fastest)
        curve, self.k2prime = reference.curve[:, None], k2prime
        self.atoms = torch.cat([curve, curve + (k2prime - self.rates) * self.atoms[:, 1:]], 1)

    def parameters(self, coefficients: Tensor) -> dict[str, Tensor]:
        """Return R1, the sum of the coefficients, and DVR, that of each times k2' over its rate."""
        volumes = torch.cat([self.rates.new_ones(1), self.k2prime / self.rates]).to(coefficients)
        return {"R1": coefficients.sum(0), "DVR": torch.tensordot(volumes, coefficients, dims=1)}
