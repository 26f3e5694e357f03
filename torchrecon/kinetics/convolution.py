"""The input function convolved with exponentials, and averaged over frames, in closed form."""

import math

import torch
from torch import Tensor

from torchrecon.kinetics.frames import MINUTE, Frames
from torchrecon.kinetics.input_function import InputFunction
from torchrecon.kinetics.interpolation import interpolate

_LARGEST_BLOCK = 2**20  # rates x segments worked on at once
_SERIES_BELOW = 0.05
_SERIES_TERMS = 7


class Convolution:
    """`rate -> mean over each frame of (plasma * exp(-rate t))`, exact for any rate, even 0.

    Time is cut at every blood sample and frame edge, so the input is linear on each segment, and
    `y' = plasma - rate y` has a closed form there. Everything is float64 on the CPU, in minutes.

    Attributes:
        plasma, whole_blood: The mean of each curve over each frame.
    """

    def __init__(self, blood: InputFunction, frames: Frames) -> None:
        blood.check_covers(frames)
        time, plasma, whole_blood = blood.knots()
        edges = torch.cat([time[:1], frames.start, frames.end]).unique()
        cuts = torch.cat([edges, time[time < edges[-1]]]).unique()
        begun = cuts[:-1] >= time[0]
        self.span = float(edges[-1] - edges[0]) / MINUTE
        # An interval lies between two edges, and holds one segment or more.
        self._interval = torch.searchsorted(edges, cuts[:-1], right=True) - 1
        self._interval_length = edges.diff() / MINUTE
        self._length = cuts.diff() / MINUTE
        self._remaining = (edges[self._interval + 1] - cuts[1:]) / MINUTE
        inside = (edges[:-1, None] >= frames.start) & (edges[1:, None] <= frames.end)
        self._frame_mean = inside * MINUTE / frames.duration

        def linear_pieces(curve: Tensor) -> tuple[Tensor, Tensor]:
            values = interpolate(cuts, time, curve)
            return values[:-1] * begun, values.diff() * begun

        self._level, self._rise = linear_pieces(plasma)
        self.plasma, self.whole_blood = (
            self._by_interval(self._length * (level + rise / 2)) @ self._frame_mean
            for level, rise in map(linear_pieces, (plasma, whole_blood))
        )

    def __call__(self, rates: Tensor) -> Tensor:
        """Return `(..., frames)` for rates `(...)` in 1/min, in the input's unit x min."""
        blocks = rates.reshape(-1, 1).split(max(1, _LARGEST_BLOCK // len(self._length)))
        curves = torch.cat([self._convolve(block) for block in blocks])
        return curves.view(*rates.shape, len(self.plasma))

    def _convolve(self, rate: Tensor) -> Tensor:
        first, second, third = _phi(rate * self._length)
        left = self._length * (self._level * first + self._rise * second)
        area = self._length**2 * (self._level * second + self._rise * third)
        # What a segment leaves behind decays through the rest of its interval.
        area = area + left * self._remaining * _phi(rate * self._remaining)[0]
        gained = self._by_interval(left * (-rate * self._remaining).exp())
        decay = (-rate * self._interval_length).exp()
        carried = [torch.zeros_like(rate[:, 0])]
        for kept, added in zip(decay.unbind(1)[:-1], gained.unbind(1), strict=False):
            carried.append(carried[-1] * kept + added)
        lingering = self._interval_length * _phi(rate * self._interval_length)[0]
        return (self._by_interval(area) + torch.stack(carried, 1) * lingering) @ self._frame_mean

    def _by_interval(self, segments: Tensor) -> Tensor:
        sums = segments.new_zeros(*segments.shape[:-1], len(self._interval_length))
        return sums.index_add(-1, self._interval, segments)


def _phi(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return `phi_k = sum_n (-x)^n / (n + k)!` for k = 1, 2, 3; `phi_1 = (1 - e^-x) / x`."""
    small = x.abs() < _SERIES_BELOW
    near, far = torch.where(small, x, 0), torch.where(small, 1, x)
    series = torch.zeros_like(x)
    for term in reversed(range(_SERIES_TERMS)):
        series = 1 / math.factorial(term + 3) - near * series
    first = -(-far).expm1() / far
    second = (1 - first) / far
    return (
        torch.where(small, 1 - near * (0.5 - near * series), first),
        torch.where(small, 0.5 - near * series, second),
        torch.where(small, series, (0.5 - second) / far),
    )
