"""Ichise's multilinear models, which noise biases far less than it does Logan's plot."""

import torch
from torch import Tensor

from torchrecon.kinetics.linear import LinearModel
from torchrecon.kinetics.regression import Regression, combined
from torchrecon.kinetics.result import Fit
from torchrecon.kinetics.uncertainty import Derive, Linearised, standard_errors


class Multilinear(LinearModel):
    """`tissue = a area(plasma) + b area(tissue)`: MA1, with `VT = -a / b`.

    It is MRTM2, with `DVR = -a / b`, where `area(reference) + reference / k2'` stands in for the
    plasma's area. Then `k2 = a` and `R1 = a / k2'`, if the tissue is one compartment.
    """

    def __call__(self, curves: Tensor, weights: Tensor, errors: bool = True) -> Fit:
        tissue, used = self._tissue(curves), weights.T * self.late[:, None]
        columns, parameters = self._equation(tissue, weights.T)
        regression = Regression(columns, used)
        found = regression.solve(tissue)
        fitted, spread = combined(columns, found), None
        coefficients = self._with_washout(found)
        if errors:
            linearised = Linearised(
                regression,
                tissue - fitted,
                weights.T,
                own_area=(self.integral, found[1]),
                reference=self._reference_noise(self._input_held(found), found[0]),
                shared=self._by_washout(found[0]),
            )
            spread = standard_errors(linearised, coefficients, parameters)
        return self._fit(parameters(coefficients), spread, fitted, curves, used)

    def _equation(self, tissue: Tensor, weights: Tensor) -> tuple[list[Tensor], Derive]:
        """Return the columns, the two areas first, and what makes parameters of their amounts."""
        return [self._plasma_area(), self.integral @ tissue], self._parameters

    def _input_held(self, found: Tensor) -> Tensor:
        """Return how much of the input curve itself the fit holds, beside its area."""
        return found[0] * self._lag()

    def _parameters(self, x: Tensor) -> dict[str, Tensor]:
        rates = {} if self.washout is None else {"R1": x[0] / x[2], "k2": x[0]}
        return self._volumes(-x[0] / x[1]) | rates


class Mrtm(Multilinear):
    """`tissue = k2 area(reference) + b area(tissue) + R1 reference`, with `DVR = -k2 / b`."""

    unknowns = 3

    def _equation(self, tissue: Tensor, weights: Tensor) -> tuple[list[Tensor], Derive]:
        assert self.reference is not None
        is_copy = self.reference.is_copied_by(tissue, weights)

        def parameters(x: Tensor) -> dict[str, Tensor]:
            volume = torch.where(is_copy, x[2], -x[0] / torch.where(is_copy, 1, x[1]))
            rates = {"k2": x[0], "k2prime": x[0] / x[2]}
            shown = {name: torch.where(is_copy, torch.nan, rate) for name, rate in rates.items()}
            return self._volumes(volume) | {"R1": x[2]} | shown

        own_area = (self.integral @ tissue) * ~is_copy
        return [self.input_area[:, None], own_area, self.input[:, None]], parameters

    def _input_held(self, found: Tensor) -> Tensor:
        return found[2]
