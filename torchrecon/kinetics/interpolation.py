"""Linear interpolation in time."""

import torch
from torch import Tensor

from torchrecon.kinetics.frames import Frames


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
