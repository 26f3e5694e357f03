"""What a kinetic fit gives."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntFlag

import torch
from torch import Tensor

PARAMETER_UNITS = {
    "K1": "mL/cm3/min",
    "k2": "1/min",
    "k3": "1/min",
    "k4": "1/min",
    "vB": "mL/cm3",
    "Ki": "mL/cm3/min",
    "VT": "mL/cm3",
}


class Flag(IntFlag):
    """Why a fit is not to be trusted. The reasons add up; 0 is a good fit."""

    NO_DATA = 1
    """The curve has no signal, or too few usable frames. Its parameters are NaN."""
    NOT_CONVERGED = 2
    AT_BOUND = 4
    """A parameter ended at a limit that the data, left alone, would pass."""
    IMPLAUSIBLE = 8
    """VT or Ki is negative or not finite."""

    def describe(self) -> str:
        return ", ".join(str(each.name).lower().replace("_", " ") for each in self) or "ok"


@dataclass(frozen=True, eq=False)
class Fit:
    """The fits of curves `(frames, ...)`.

    Attributes:
        parameters: Those of K1, k2, k3, k4, vB, Ki and VT that the model has, each `(...)`.
        fitted: The model's curves, `(frames, ...)`; NaN in the frames before `t_star`.
        residual: The weighted root mean square of curve less fit, `(...)`, in the curves' unit.
        flags: The sum of each fit's `Flag`s, `(...)`.
        plot: Patlak and Logan: `x`, `y` and the fitted `line`, each `(frames, ...)`.
    """

    parameters: dict[str, Tensor]
    fitted: Tensor
    residual: Tensor
    flags: Tensor
    plot: dict[str, Tensor] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Tensor:
        return self.parameters[name]

    @classmethod
    def of(
        cls,
        parameters: dict[str, Tensor],
        fitted: Tensor,
        curves: Tensor,
        weights: Tensor,
        flags: Tensor | int = 0,
        plot: dict[str, Tensor] | None = None,
    ) -> Fit:
        """Return a fit, with its residual and flags, from arrays of shape `(count, frames)`."""
        squares = torch.where(weights > 0, weights * (fitted - curves).square(), 0)
        residual = (squares.sum(1) / weights.sum(1)).sqrt()
        flags = torch.zeros_like(residual, dtype=torch.uint8) | flags
        for name in parameters.keys() & {"VT", "Ki"}:
            sound = parameters[name].isfinite() & (parameters[name] >= 0)
            flags = flags | ~sound * int(Flag.IMPLAUSIBLE)
        ordered = {name: parameters[name] for name in PARAMETER_UNITS if name in parameters}
        lines = {name: values.T for name, values in (plot or {}).items()}
        return cls(ordered, fitted.T, residual, flags.to(torch.uint8), lines)
