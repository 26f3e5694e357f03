"""The sparse fit over a dictionary of exponentials (DEPICT)."""

import math

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torchrecon.errors import check_positive
from torchrecon.kinetics.dictionary import Dictionary
from torchrecon.kinetics.noise import noise_level, unit_variance
from torchrecon.kinetics.result import Fit, Flag

_REFITS, _FEWEST_REPEATS, _MOST_REPEATS = 8192, 4, 64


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

    def __call__(self, curves: Tensor, weights: Tensor, errors: bool = True) -> Fit:
        weights = weights.expand_as(curves)
        coefficients = self._coefficients(curves, weights)
        parameters = self.dictionary.parameters(coefficients.T)
        trapped = coefficients[:, 1] / self.dictionary.rates[0] > parameters["VT"] / 2
        flags = trapped * int(Flag.AT_BOUND) + parameters["VT"].isnan() * int(Flag.NOT_CONVERGED)
        fitted = coefficients @ self.dictionary.atoms.T
        active = (coefficients[:, int(self.vB is not None) :] > 0).sum(1)
        spread = self._errors(curves, fitted, weights, active) if errors else None
        return Fit.of(parameters, fitted, curves, weights, flags, errors=spread, unknowns=active)

    def _coefficients(self, curves: Tensor, weights: Tensor) -> Tensor:
        atoms, first = self.dictionary.atoms, int(self.vB is not None)
        coefficients = curves.new_full((len(curves), atoms.shape[1]), self.vB or 0.0)
        rest = curves - (self.vB or 0.0) * atoms[:, 0]
        pairs = zip(rest.numpy(), weights.sqrt().numpy(), strict=True)
        free = atoms[:, first:].numpy()
        solved = [self._solve(free * roots[:, None], curve * roots) for curve, roots in pairs]
        coefficients[:, first:] = torch.from_numpy(np.stack(solved))
        return coefficients

    def _errors(
        self, curves: Tensor, fitted: Tensor, weights: Tensor, active: Tensor
    ) -> dict[str, Tensor]:
        """Return the scatter over fits with new noise. Atoms come and go, so no formula holds."""
        variance, spare = unit_variance(weights.T), 1 - active / (weights > 0).sum(1)
        noise = (noise_level(weights.T, (curves - fitted).T, variance * spare) * variance).sqrt().T
        known = noise.isfinite().all(1)
        noise, fitted = noise.nan_to_num(0, 0, 0), fitted.nan_to_num(0)
        repeats = min(max(_REFITS // len(curves), _FEWEST_REPEATS), _MOST_REPEATS)
        generator = torch.Generator().manual_seed(0)
        draws = torch.randn(repeats, *curves.shape, dtype=curves.dtype, generator=generator)
        again = torch.stack([self._coefficients(fitted + noise * x, weights).T for x in draws], 1)
        scatter = {name: each.std(0) for name, each in self.dictionary.parameters(again).items()}
        return {name: torch.where(known, each, torch.nan) for name, each in scatter.items()}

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
