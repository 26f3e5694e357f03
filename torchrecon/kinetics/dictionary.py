"""The dictionary of exponentials, and the sparse fit over it (DEPICT)."""

import math

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torchrecon.errors import InputError, check_count, check_positive
from torchrecon.kinetics.convolution import Convolution
from torchrecon.kinetics.frames import Frames
from torchrecon.kinetics.input_function import InputFunction
from torchrecon.kinetics.result import Fit, Flag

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


class Depict:
    """Minimises `|curve - atoms c|^2 / 2 + sparsity noise |c|_1` over `c >= 0`.

    The norm is weighted, the atoms have norm 1 in it, and each curve's noise is estimated from its
    fit without the penalty. An active-set method solves it exactly, which first-order methods
    do not over atoms this alike.
    """

    unknowns = 3

    def __init__(self, dictionary: Dictionary, vB: float | None, sparsity: float = 0.1) -> None:
        self.dictionary, self.vB = dictionary, vB
        self.sparsity = check_positive("sparsity", sparsity, or_zero=True)

    def __call__(self, curves: Tensor, weights: Tensor) -> Fit:
        atoms, first = self.dictionary.atoms, int(self.vB is not None)
        coefficients = curves.new_full((len(curves), atoms.shape[1]), self.vB or 0.0)
        rest = curves - (self.vB or 0.0) * atoms[:, 0]
        pairs = zip(rest.numpy(), weights.sqrt().numpy(), strict=True)
        free = atoms[:, first:].numpy()
        solved = [self._solve(free * roots[:, None], curve * roots) for curve, roots in pairs]
        coefficients[:, first:] = torch.from_numpy(np.stack(solved))
        parameters = self.dictionary.parameters(coefficients.T)
        trapped = coefficients[:, 1] / self.dictionary.rates[0] > parameters["VT"] / 2
        flags = trapped * int(Flag.AT_BOUND) + parameters["VT"].isnan() * int(Flag.NOT_CONVERGED)
        return Fit.of(parameters, coefficients @ atoms.T, curves, weights, flags)

    def _solve(self, atoms: np.ndarray, curve: np.ndarray) -> np.ndarray:
        norms, scale = np.sqrt((atoms**2).sum(0)) + 1e-300, np.abs(curve).max() + 1e-300
        atoms, curve, limit = atoms / norms, curve / scale, 30 * atoms.shape[1]
        try:
            coefficients, misfit = nnls(atoms, curve, maxiter=limit)
            penalty = self.sparsity * misfit / math.sqrt(len(curve))
            if penalty > 1e-9:
                # A faint extra row with a far target adds the linear term: (t sum c + p / t)^2 / 2.
                faint = 1e-3 * math.sqrt(penalty)
                atoms = np.vstack([atoms, np.full(len(norms), faint)])
                coefficients, _ = nnls(atoms, np.append(curve, -penalty / faint), maxiter=limit)
        except RuntimeError:  # the active set did not settle
            return np.full(len(norms), np.nan)
        return coefficients * scale / norms
