"""The graphical methods of Patlak and of Logan."""

import torch
from torch import Tensor

from torchrecon.errors import InputError, check_positive
from torchrecon.kinetics.convolution import Convolution
from torchrecon.kinetics.frames import MINUTE, Frames
from torchrecon.kinetics.result import Fit


class _Graphical:
    """A straight line through the frames that start at `t_star` s or later."""

    unknowns = 2

    def __init__(
        self, frames: Frames, convolve: Convolution, vB: float | None, t_star: float | None = None
    ) -> None:
        if t_star is None:
            t_star = default_t_star(frames)
        self.late = frames.start >= check_positive("t_star", t_star, or_zero=True) - 1e-6
        if self.late.sum() < 2:
            raise InputError(
                f"t_star is {t_star:g} s, which leaves {int(self.late.sum())} frames, and a line "
                f"needs two. The last frame starts at {frames.start[-1]:g} s: give an earlier one."
            )
        self.frames, self.vB = frames, vB or 0.0
        self.plasma, self.spill = convolve.plasma, self.vB * convolve.whole_blood
        self.plasma_area = convolve(torch.zeros((), dtype=torch.float64))

    def _tissue(self, curves: Tensor) -> Tensor:
        return (curves - self.spill) / (1 - self.vB)

    def _seen(self, tissue: Tensor) -> Tensor:
        return torch.where(self.late, (1 - self.vB) * tissue + self.spill, torch.nan)


class Patlak(_Graphical):
    """`tissue / plasma = Ki area(plasma) / plasma + V`, with the weights applied to the tissue."""

    def __call__(self, curves: Tensor, weights: Tensor) -> Fit:
        weights = weights * self.late
        x, y = (
            (self.plasma_area / self.plasma).expand_as(curves),
            self._tissue(curves) / self.plasma,
        )
        slope, line = _straight_line(x, y, weights * self.plasma**2)
        plot = {"x": x, "y": y, "line": torch.where(self.late, line, torch.nan)}
        return Fit.of({"Ki": slope}, self._seen(line * self.plasma), curves, weights, plot=plot)


class Logan(_Graphical):
    """`area(tissue) / tissue = VT area(plasma) / tissue + b`. Noise biases VT downwards."""

    def __call__(self, curves: Tensor, weights: Tensor) -> Fit:
        tissue = self._tissue(curves)
        weights = weights * self.late * (tissue > 0)
        area = _area(tissue, self.frames)
        x, y = self.plasma_area / tissue, area / tissue
        slope, line = _straight_line(x, y, weights)
        intercept = line - slope[:, None] * x
        fitted = self._seen((area - slope[:, None] * self.plasma_area) / intercept)
        plot = {"x": x, "y": y, "line": torch.where(self.late, line, torch.nan)}
        return Fit.of({"VT": slope}, fitted, curves, weights, plot=plot)


def default_t_star(frames: Frames) -> float:
    """Return the start of the later half of the scan, or of the last three frames if earlier."""
    return max(0.0, min(float(frames.end[-1]) / 2, float(frames.start[-3:][0])))


def _area(curves: Tensor, frames: Frames) -> Tensor:
    """Return the integral from time 0 to the middle of each frame, with time in min."""
    before = torch.nn.functional.pad(curves[:, :-1], (1, 0))
    gaps = (frames.start - torch.nn.functional.pad(frames.end[:-1], (1, 0))).clamp_min(0)
    areas = curves * frames.duration
    return ((areas + gaps * (before + curves) / 2).cumsum(1) - areas / 2) / MINUTE


def _straight_line(x: Tensor, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the slope of the weighted regression of each row, and the line at each `x`."""
    weights = weights / weights.sum(1, keepdim=True)

    def mean(values: Tensor) -> Tensor:
        return torch.where(weights > 0, weights * values, 0).sum(1, keepdim=True)

    offset = x - mean(x)
    slope = mean(offset * y) / mean(offset**2)
    slope = torch.where((weights > 0).sum(1, keepdim=True) > 1, slope, torch.nan)
    return slope[:, 0], mean(y) + slope * offset
