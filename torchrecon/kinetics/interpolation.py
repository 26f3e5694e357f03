"""Curves between their samples, and their areas."""

import torch
from torch import Tensor

from torchrecon.kinetics.frames import MINUTE, Frames


def interpolate(at: Tensor, time: Tensor, values: Tensor) -> Tensor:
    """Interpolate linearly, holding the first and the last value beyond them."""
    if len(time) == 1:
        return values.expand(at.shape)
    right = torch.searchsorted(time.contiguous(), at.contiguous()).clamp(1, len(time) - 1)
    share = (at - time[right - 1]) / (time[right] - time[right - 1])
    return torch.lerp(values[right - 1], values[right], share.clamp(0, 1))


def bridge_gaps(curves: Tensor, frames: Frames) -> Tensor:
    """Return curves `(count, frames)` with each value that is not finite interpolated."""
    curves = curves.clone()
    known = curves.isfinite()
    patterns = known[~known.all(1) & known.any(1)].unique(dim=0)
    for pattern in patterns:
        unit = torch.eye(int(pattern.sum()), dtype=curves.dtype)
        hats = torch.stack([interpolate(frames.middle, frames.middle[pattern], e) for e in unit])
        alike = (known == pattern).all(1)
        curves[alike] = curves[alike][:, pattern] @ hats
    return curves


def through_frame_means(frames: Frames, means: Tensor) -> tuple[Tensor, Tensor]:
    """Return the corners, in time and value, of a broken line that has these frame means."""
    time, values = (each.flatten(0, 1) for each in _corners(frames, means[:, None]))
    distinct = torch.cat([torch.ones(1, dtype=torch.bool), time.diff() > 0])
    return time[distinct], values[distinct, 0]


def area_matrix(frames: Frames) -> Tensor:
    """Return what turns a curve's frame means into those of its integral from time 0, in min."""
    time, values = _corners(frames, torch.eye(len(frames), dtype=torch.float64))
    left, middle, right = values.unbind(1)
    length = time[:, 2:] - time[:, :1]
    pause = (time[:, :1] - torch.nn.functional.pad(time[:-1, 2:], (0, 0, 1, 0))).clamp_min(0)
    in_pause = pause * (torch.nn.functional.pad(right[:-1], (0, 0, 1, 0)) + left) / 2
    in_frame = length * (left + 2 * middle + right) / 4
    before = (in_pause + in_frame).cumsum(0) - in_frame
    return (before + length * (5 * left + 6 * middle + right) / 24) / MINUTE


def midpoint_area_matrix(frames: Frames) -> Tensor:
    """Return what gives the integral up to the middle of each frame, with flat frames, in min."""
    frame = torch.eye(len(frames), dtype=torch.float64)
    before = torch.nn.functional.pad(frame[:-1], (0, 0, 1, 0))
    gaps = (frames.start - torch.nn.functional.pad(frames.end[:-1], (1, 0))).clamp_min(0)
    areas = frame * frames.duration
    return ((areas + gaps[:, None] * (before + frame) / 2).cumsum(0) - areas / 2) / MINUTE


def _corners(frames: Frames, means: Tensor) -> tuple[Tensor, Tensor]:
    """Return each frame's start, middle and end, `(frames, 3)`, and the values there.

    The ends lie on the line between neighbouring means, and the middle makes up the frame's own.
    """
    end = torch.cat([frames.end[:-1].minimum(frames.start[1:]), frames.end[-1:]])
    middle = (frames.start + end) / 2
    left, right = (
        torch.stack([interpolate(edge, middle, curve) for curve in means.T], 1)
        for edge in (frames.start, end)
    )
    left = torch.cat([left[:1] * (frames.start[0] > 0), left[1:]])
    right = torch.cat([right[:-1], 2 * means[-1:] - left[-1:]])
    values = torch.stack([left, 2 * means - (left + right) / 2, right], 1)
    return torch.stack([frames.start, middle, end], 1), values
