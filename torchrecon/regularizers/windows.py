"""Windows of frames, in which activity that is constant in time stays constant.

A solver multiplies each frame by its own `scale` before it is penalised. A penalty along time would
take the pattern of those numbers for a change of activity, and press its inverse into the image.
So the part of a window that is proportional to `scale` is set apart, as its lowest coefficient.
Both maps here are the plain ones where `scale` is None. They keep the norm, except that they
multiply that lowest coefficient by `share`.

`windows` is `(windows, length, frames)`, and picks each window's frames.
"""

import torch
from torch import Tensor

from torchrecon.kernels.modes import full_precision
from torchrecon.physics.likelihood import safe_ratio, safe_root
from torchrecon.regularizers.tubes import half_spectrum


@full_precision
def levelled(windows: Tensor, scale: Tensor | None, share: float = 1.0) -> Tensor:
    """Return the windows, each followed by the least rotation that makes `scale` level."""
    if scale is None:
        return windows
    pattern, still, moving = _split(windows, scale)
    level = windows.shape[1] ** -0.5
    halfway = (pattern + level) / (1 + level * pattern.sum(1, keepdim=True))
    return level * share * still + moving - halfway * level * moving.sum(1, keepdim=True)


@full_precision
def spectra(windows: Tensor, scale: Tensor | None, share: float = 1.0) -> Tensor:
    """Return the half spectrum of each window, as `(parts, windows * frequencies, frames)`.

    The constant activity takes the imaginary part of frequency 0, which real input leaves free.
    """
    spectrum, _ = half_spectrum(windows.shape[1], windows)
    if scale is None or windows.shape[1] == 1:
        return torch.einsum("fpl,wlt->pwft", spectrum, windows).flatten(1, 2)
    _, still, moving = _split(windows, scale)
    real, imaginary = torch.einsum("fpl,wlt->pwft", spectrum, moving)
    return torch.stack([real, torch.cat([share * still, imaginary[:, 1:]], 1)]).flatten(1, 2)


def _split(windows: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each window's `scale` as a unit vector, its component along that, and the rest."""
    own = windows @ scale.reshape(-1, 1)
    own = safe_ratio(own, own.detach().amax(1, keepdim=True))
    pattern = safe_ratio(own, safe_root(own.square().sum(1, keepdim=True)))
    still = pattern.mT @ windows
    return pattern, still, windows - pattern * still
