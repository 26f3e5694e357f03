"""The mean activity in a window of time, over that of a reference region or over the dose."""

import torch
from torch import Tensor

from torchrecon.errors import InputError, check_positive
from torchrecon.kinetics.frames import Frames
from torchrecon.kinetics.linear import frames_from
from torchrecon.kinetics.noise import curve_variance
from torchrecon.kinetics.reference import Reference
from torchrecon.kinetics.regression import dot
from torchrecon.kinetics.result import Fit

_ROUNDING = 0.5  # s, by which a header's frame may pass the end of the window


class Uptake:
    """SUVR, the ratio of two areas from `t_star` to `t_end`; or SUV, with a number for the second.

    Each frame counts by its duration, as it would in one long frame. The weights only say how
    the noise is shared out.
    """

    unknowns = 1

    def __init__(
        self,
        frames: Frames,
        source: Reference | float,
        t_star: float | None = None,
        t_end: float | None = None,
    ) -> None:
        self.frames, self.window = frames, frames_from(frames, t_star, 1)
        if t_end is not None:
            self.window &= frames.end <= check_positive("t_end", t_end) + _ROUNDING
        if not self.window.any():
            raise InputError(
                f"No whole frame lies between t_star and t_end, {t_end:g} s. Widen the window."
            )
        self.reference = source if isinstance(source, Reference) else None
        level = source.curve if isinstance(source, Reference) else source + 0 * frames.start
        self.level = level[:, None]
        if (self.window * frames.duration) @ level <= 0:
            raise InputError("The reference region is empty in the frames from t_star on.")

    def __call__(self, curves: Tensor, weights: Tensor, errors: bool = True) -> Fit:
        name, tissue = "SUV" if self.reference is None else "SUVR", curves.T
        seconds = (self.window * self.frames.duration)[:, None] * (weights.T > 0)
        share = seconds / dot(seconds, self.level)
        ratio, spread = dot(share, tissue), None
        if errors:
            variance = curve_variance(tissue.detach(), self.frames, weights.T)
            if self.reference is not None:
                variance = variance + self.reference.variance * ratio.square()
            spread = {name: dot(share.square(), variance).sqrt().detach()}
        fitted = torch.where(self.window[:, None], ratio * self.level, torch.nan)
        return Fit.of({name: ratio}, fitted.T, curves, seconds.T, errors=spread, unknowns=1)
