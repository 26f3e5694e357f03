"""What the models share that are linear once the frames before t* are left out."""

import torch
from torch import Tensor

from torchrecon.errors import InputError, check_positive
from torchrecon.kinetics.convolution import Convolution
from torchrecon.kinetics.frames import Frames
from torchrecon.kinetics.interpolation import area_matrix
from torchrecon.kinetics.reference import Reference, Washout
from torchrecon.kinetics.result import Fit
from torchrecon.kinetics.uncertainty import ReferenceNoise

_NUMBERS = {1: "one", 2: "two", 3: "three"}


class LinearModel:
    """A regression over the frames that start at `t_star` s or later, on plasma or a reference.

    Attributes:
        input, input_area: The frame means of plasma or of the reference, and of its integral.
        late: Which frames are fitted.
    """

    unknowns = 2

    def __init__(
        self,
        frames: Frames,
        source: Convolution | Reference,
        vB: float | None = None,
        t_star: float | None = None,
        washout: Washout | None = None,
    ) -> None:
        self.late = frames_from(frames, t_star, self.unknowns)
        self.frames, self.vB, self.washout = frames, vB or 0.0, washout
        self.integral = area_matrix(frames)
        self.reference = source if isinstance(source, Reference) else None
        if isinstance(source, Reference):
            self.input, self.input_area = source.curve, self.integral @ source.curve
            self.spill = torch.zeros(len(frames), 1, dtype=torch.float64)
        else:
            self.input, self.input_area = source.plasma, source(frames.start.new_zeros(()))
            self.spill = self.vB * source.whole_blood[:, None]

    def _tissue(self, curves: Tensor) -> Tensor:
        """Return curves `(count, frames)` without their blood, as `(frames, count)`."""
        return (curves.T - self.spill) / (1 - self.vB) if self.vB else curves.T

    def _lag(self) -> Tensor | float:
        """Return 1 / k2'. The plasma's area is proportional to the reference's plus this of it."""
        return 0.0 if self.washout is None else 1 / self.washout.rate

    def _plasma_area(self) -> Tensor:
        return (self.input_area + self._lag() * self.input)[:, None]

    def _with_washout(self, coefficients: Tensor) -> Tensor:
        """Return the coefficients with k2' after them, if the model has it."""
        if self.washout is None:
            return coefficients
        return torch.cat([coefficients, self.washout.rate.expand(1, coefficients.shape[1])])

    def _by_washout(self, amount: Tensor) -> tuple[Tensor, float] | None:
        """Return how a fit that holds this `amount` of `_plasma_area` changes with k2'."""
        if self.washout is None:
            return None
        return self.input[:, None] * (-amount / self.washout.rate**2), self.washout.error

    def _reference_noise(self, level: Tensor, area: Tensor) -> ReferenceNoise | None:
        return None if self.reference is None else self.reference.noise(level, area)

    def _volumes(self, slope: Tensor) -> dict[str, Tensor]:
        """Name the ratio of the tissue to its input at equilibrium."""
        return {"VT": slope} if self.reference is None else {"BPnd": slope - 1, "DVR": slope}

    def _fit(
        self,
        parameters: dict[str, Tensor],
        errors: dict[str, Tensor] | None,
        tissue: Tensor,
        curves: Tensor,
        weights: Tensor,
        plot: dict[str, Tensor] | None = None,
    ) -> Fit:
        """Return the fit of `curves`. All other arrays have their frames first."""
        seen = (1 - self.vB) * tissue + self.spill if self.vB else tissue
        fitted = seen + torch.where(self.late, 0, torch.nan)[:, None]
        lines = {name: each.expand_as(tissue).T for name, each in (plot or {}).items()}
        return Fit.of(
            parameters, fitted.T, curves, weights.T, 0, lines, errors=errors, unknowns=self.unknowns
        )


def default_t_star(frames: Frames) -> float:
    """Return the start of the later half of the scan, or of the last three frames if earlier."""
    return max(0.0, min(float(frames.end[-1]) / 2, float(frames.start[-3:][0])))


def frames_from(frames: Frames, t_star: float | None, least: int) -> Tensor:
    """Tell which frames start at `t_star` or later. There must be the `least` number of them."""
    if t_star is None:
        t_star = default_t_star(frames)
    late = frames.start >= check_positive("t_star", t_star, or_zero=True) - 1e-6
    if late.sum() < least:
        raise InputError(
            f"t_star is {t_star:g} s, which leaves {int(late.sum())} frames, and the model needs "
            f"{_NUMBERS[least]}. The last frame starts at {frames.start[-1]:g} s: give an earlier "
            "one."
        )
    return late
