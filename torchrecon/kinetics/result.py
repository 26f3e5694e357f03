"""What a kinetic fit gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntFlag
from typing import Any

import torch
from torch import Tensor

from torchrecon.kinetics.regression import dot

PARAMETER_UNITS = {
    "BPnd": "",
    "R1": "",
    "K1": "mL/cm3/min",
    "k2": "1/min",
    "k2prime": "1/min",
    "k3": "1/min",
    "k4": "1/min",
    "vB": "mL/cm3",
    "Ki": "mL/cm3/min",
    "VT": "mL/cm3",
    "DVR": "",
    "Ki_ref": "1/min",
    "SUVR": "",
    "SUV": "g/mL",
}
# What the reference region itself has, and how far below that a curve may be by numerical error.
_OF_THE_REFERENCE = {"DVR": (1.0, 0.02), "SUVR": (1.0, 0.02), "Ki_ref": (0.0, 1e-4)}


class Flag(IntFlag):
    """Why a fit is not to be trusted. The reasons add up; 0 is a good fit."""

    NO_DATA = 1
    """The curve has no signal, or too few usable frames. Its parameters are NaN."""
    NOT_CONVERGED = 2
    AT_BOUND = 4
    """A parameter ended at a limit that the data, left alone, would pass."""
    IMPLAUSIBLE = 8
    """VT, Ki, DVR or SUVR is negative or not finite."""
    BELOW_REFERENCE = 16
    """The curve binds less than the reference region, by over twice its standard error."""

    def describe(self) -> str:
        return ", ".join(str(each.name).lower().replace("_", " ") for each in self) or "ok"

    @classmethod
    def are_sound(cls, flags: Tensor) -> Tensor:
        """Tell which fits succeeded. To bind less than the reference is no failure of the fit."""
        return (flags == 0) | (flags == cls.BELOW_REFERENCE)


@dataclass(frozen=True, eq=False)
class Fit:
    """The fits of curves `(frames, ...)`. `fit["VT"]` is a parameter, and `fit["VT_se"]` its error.

    Attributes:
        parameters: Those that the model has, such as K1, VT or BPnd, each `(...)`.
        fitted: The model's curves, `(frames, ...)`; NaN in the frames before `t_star`.
        residual: The weighted root mean square of curve less fit, `(...)`, in the curves' unit.
        flags: The sum of each fit's `Flag`s, `(...)`.
        plot: Patlak and Logan: `x`, `y` and the fitted `line`, each `(frames, ...)`.
        errors: The standard error of each parameter, in its unit.
        aic: Akaike's criterion, `frames log(residual^2) + 2 unknowns`, `(...)`. Of two models
            that were fitted to the same frames, the data favour that with the lower one.
        used: The `t_star` and `t_end` in s and the `k2prime` in 1/min that all curves shared.
    """

    parameters: dict[str, Tensor]
    fitted: Tensor
    residual: Tensor
    flags: Tensor
    plot: dict[str, Tensor] = field(default_factory=dict)
    errors: dict[str, Tensor] = field(default_factory=dict)
    aic: Tensor | None = None
    used: dict[str, float] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Tensor:
        return self.errors[name[:-3]] if name.endswith("_se") else self.parameters[name]

    def residual_percent(self, curves: Tensor) -> Tensor:
        """Return the residual in % of the mean of the `curves` over the frames that were fitted."""
        return 100 * self.residual / (curves + 0 * self.fitted).nanmean(0).abs()

    @classmethod
    def of(
        cls,
        parameters: dict[str, Tensor],
        fitted: Tensor,
        curves: Tensor,
        weights: Tensor,
        flags: Tensor | int = 0,
        plot: dict[str, Tensor] | None = None,
        *,
        errors: dict[str, Tensor] | None = None,
        unknowns: Tensor | int = 0,
    ) -> Fit:
        """Return a fit, with its residual and flags, from arrays of shape `(count, frames)`."""
        counted = weights > 0
        squares = torch.where(counted, fitted - curves, 0).square()
        residual = (dot(weights.T, squares.T) / weights.sum(1)).sqrt()
        aic = 2 * (counted.sum(1) * residual.clamp_min(1e-300).log() + unknowns)
        flags = torch.zeros_like(residual, dtype=torch.uint8) | flags
        flags = flags | _doubts(parameters, errors or {})
        names = [name for name in PARAMETER_UNITS if name in parameters]
        return cls(
            {name: parameters[name] for name in names},
            fitted.T,
            residual,
            flags.to(torch.uint8),
            {name: values.T for name, values in (plot or {}).items()},
            {name: errors[name] for name in names} if errors else {},
            aic,
        )


def map_fits(function: Callable[..., Any], *fits: Fit) -> Fit:
    """Return the fit that `function` makes of the corresponding arrays of these."""

    def each_of(field: str) -> dict[str, Any]:
        tables = [getattr(fit, field) for fit in fits]
        return {name: function(*(table[name] for table in tables)) for name in tables[0]}

    def one(field: str) -> Any:
        return function(*(getattr(fit, field) for fit in fits))

    made = {field: one(field) for field in ("fitted", "residual", "flags", "aic")}
    made |= {field: each_of(field) for field in ("parameters", "plot", "errors")}
    return Fit(**made, used=fits[0].used)


def _doubts(parameters: dict[str, Tensor], errors: dict[str, Tensor]) -> Tensor | int:
    flags: Tensor | int = 0
    for name in parameters.keys() & {"VT", "Ki", "DVR", "SUVR"}:
        sound = parameters[name].isfinite() & (parameters[name] >= 0)
        flags = ~sound * int(Flag.IMPLAUSIBLE) | flags
    for name in parameters.keys() & _OF_THE_REFERENCE:
        level, slack = _OF_THE_REFERENCE[name]
        margin = (2 * errors[name]).nan_to_num(0).clamp_min(slack) if errors else slack
        flags = (parameters[name] < level - margin) * int(Flag.BELOW_REFERENCE) | flags
    return flags
