"""The graphical methods of Patlak and of Logan, with plasma or with a reference region."""

from functools import cached_property

import torch
from torch import Tensor

from torchrecon.kinetics.interpolation import midpoint_area_matrix
from torchrecon.kinetics.linear import LinearModel
from torchrecon.kinetics.regression import Regression, combined
from torchrecon.kinetics.result import Fit
from torchrecon.kinetics.uncertainty import Linearised, standard_errors


class Patlak(LinearModel):
    """`tissue / input = Ki area(input) / input + V`, with the weights applied to the tissue."""

    def __call__(self, curves: Tensor, weights: Tensor, errors: bool = True) -> Fit:
        tissue, used = self._tissue(curves), weights.T * self.late[:, None]
        area, level = self.input_area[:, None], self.input[:, None]
        regression = Regression([area, level], used * (level != 0))
        line = regression.solve(tissue)
        fitted, spread = combined(regression.columns, line), None
        if errors:
            noise = self._reference_noise(line[1], line[0])
            linearised = Linearised(regression, tissue - fitted, weights.T, reference=noise)
            spread = standard_errors(linearised, line, self._parameters)
        shown = torch.where(self.late[:, None], fitted / level, torch.nan)
        plot = {"x": area / level, "y": tissue / level, "line": shown}
        return self._fit(self._parameters(line), spread, fitted, curves, used, plot)

    def _parameters(self, line: Tensor) -> dict[str, Tensor]:
        return {"Ki" if self.reference is None else "Ki_ref": line[0]}


class Logan(LinearModel):
    """`area(tissue) / tissue = slope area(plasma) / tissue + b`. Noise biases the slope downwards.

    The slope is VT. It is DVR where `area(reference) + reference / k2'` stands in for the plasma's.
    """

    def __call__(self, curves: Tensor, weights: Tensor, errors: bool = True) -> Fit:
        tissue = self._tissue(curves)
        used = weights.T * self.late[:, None] * (tissue > 0)
        area, plasma_area = self._own_integral @ tissue, self._plasma_area()
        divisor = torch.where(used > 0, tissue, 1)
        on_axes = Regression([plasma_area / divisor, torch.ones_like(plasma_area)], used)
        slope, intercept = line = on_axes.solve(area / divisor)
        fitted, spread = (area - slope * plasma_area) / intercept, None
        if errors:
            # The same regression, read as one of the curve itself.
            columns = [-plasma_area / intercept, -tissue / intercept]
            amount = -slope / intercept
            linearised = Linearised(
                Regression(columns, used / divisor.square()),
                tissue - fitted,
                weights.T,
                own_area=(self._own_integral, 1 / intercept),
                reference=self._reference_noise(amount * self._lag(), amount),
                shared=self._by_washout(amount),
            )
            spread = standard_errors(
                linearised, self._with_washout(line), lambda each: self._volumes(each[0])
            )
        x = plasma_area / tissue
        shown = torch.where(self.late[:, None], slope * x + intercept, torch.nan)
        plot = {"x": x, "y": area / tissue, "line": shown}
        return self._fit(self._volumes(slope), spread, fitted, curves, used, plot)

    @cached_property
    def _own_integral(self) -> Tensor:
        """The tissue is integrated as its reference is, so that their errors cancel."""
        return midpoint_area_matrix(self.frames) if self.reference is None else self.integral
