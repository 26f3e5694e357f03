"""A reference region, whose curve stands in for the blood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.kernels.devices import moved_like
from torchrecon.kinetics.frames import Frames
from torchrecon.kinetics.input_function import InputFunction
from torchrecon.kinetics.interpolation import area_matrix, bridge_gaps, through_frame_means
from torchrecon.kinetics.noise import curve_variance
from torchrecon.kinetics.regression import dot
from torchrecon.kinetics.uncertainty import ReferenceNoise

_SAME = 1e-5  # of a curve. Single precision leaves less than this between equal curves.


@dataclass(frozen=True)
class Washout:
    """k2', the reference region's rate of washout in 1/min, and its error if it was fitted."""

    rate: Tensor
    error: float = 0.0


class Reference:
    """The frame means of a region without specific binding. Missing ones are interpolated.

    Attributes:
        curve: `(frames,)`, in float64 on the CPU.
    """

    def __init__(self, curve: Any, frames: Frames, weights: Tensor | None = None) -> None:
        if curve is None or isinstance(curve, InputFunction):
            raise InputError(
                "A reference model takes the curve of a reference region, one value a frame, in "
                "place of the blood."
            )
        given = curve if isinstance(curve, Tensor) else torch.from_numpy(np.array(curve, float))
        values = moved_like(given, frames.start).flatten()
        if len(values) != len(frames):
            raise InputError(
                f"The reference has {len(values)} values, but needs {len(frames)}: one a frame."
            )
        known = values.isfinite()
        if not (values[known] > 0).any():
            raise InputError("The reference region is empty: its curve is never above zero.")
        if 2 * known.sum() < len(frames):
            raise InputError(
                f"The reference region has values in only {int(known.sum())} of {len(frames)} "
                "frames. Choose another, or leave those frames out."
            )
        self.curve, self.frames = bridge_gaps(values[None], frames)[0], frames
        self._weights = known * (frames.duration if weights is None else weights)

    def as_input(self) -> InputFunction:
        """Return a curve in continuous time that has these frame means."""
        return InputFunction(*through_frame_means(self.frames, self.curve))

    @cached_property
    def integral(self) -> Tensor:
        return area_matrix(self.frames)

    @cached_property
    def variance(self) -> Tensor:
        """Its noise, `(frames, 1)`; 0 where there are too few frames to tell."""
        curve, weights = self.curve.detach()[:, None], self._weights[:, None]
        return curve_variance(curve, self.frames, weights).nan_to_num(0)

    def noise(
        self, level: Tensor, amount: Tensor, carried_back: Callable[[Tensor], Tensor] | None = None
    ) -> ReferenceNoise:
        """Return its noise in `level curve + amount area`, or with another term for the area."""
        return ReferenceNoise(self.variance, level, amount, carried_back or self.integral.T.matmul)

    def is_copied_by(self, curves: Tensor, weights: Tensor) -> Tensor:
        """Tell which curves, `(frames, count)`, are multiples of it. They show no rates."""
        curve, weighted = self.curve[:, None], weights * curves
        along = dot(curve, weighted).square() / dot(weights, curve.square())
        return along >= (1 - _SAME**2) * dot(weighted, curves)
