"""Gaussian blur."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrecon.errors import check_positive
from torchrecon.geometry.grid import check_shape, mirror_index, per_axis
from torchrecon.kernels.compiler import can_compile
from torchrecon.kernels.modes import full_precision, is_tracked
from torchrecon.kernels.separable import filter_volumes
from torchrecon.operators.base import LinearOperator

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
# Below this many voxels, a matrix for each axis is too quick to be worth compiling a kernel.
_LARGE_VOLUME = 2**17


class GaussianBlur(LinearOperator):
    """Separable Gaussian blur of `(..., *shape)`, mirrored at the edges so that it keeps the sum.

    `fwhm` is in mm, and `spacing` is the voxel size in mm: one number, or one an axis.
    """

    def __init__(
        self, shape: Sequence[int], fwhm: float, spacing: float | Sequence[float] = 1.0
    ) -> None:
        shape = check_shape("shape", shape)
        super().__init__(shape, shape)
        self.fwhm = check_positive("fwhm", fwhm, or_zero=True)
        self.spacing = per_axis("spacing", spacing, len(shape))

    def _forward(self, x: Tensor) -> Tensor:
        return gaussian_filter(x, self.fwhm, self.spacing) if self.fwhm else x.clone()

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._forward(y)

    def norm_bound(self, like: Tensor | None = None) -> float:
        return 1.0


@full_precision
def gaussian_filter(x: Tensor, fwhm: float | Tensor, spacing: Sequence[float]) -> Tensor:
    """Blur the last `len(spacing)` axes. Differentiable in `x` and in `fwhm` (mm)."""
    if fwhm == 0:
        return x
    taps = [_taps(fwhm / FWHM_PER_SIGMA / step, x) for step in spacing]
    is_large = len(taps) == 3 and math.prod(x.shape[-3:]) >= _LARGE_VOLUME
    if is_large and can_compile(x) and not is_tracked(x, fwhm):
        return filter_volumes(x.detach(), *taps)
    for axis, along in enumerate(taps, start=-len(taps)):
        x = (x.movedim(axis, -1) @ _blur_matrix(x.shape[axis], along)).movedim(-1, axis)
    return x


def _taps(sigma: float | Tensor, like: Tensor) -> Tensor:
    """Return a Gaussian that is sampled at each voxel out to five sigma, and sums to 1."""
    reach = math.ceil(5 * float(torch.as_tensor(sigma).detach()))
    offsets = torch.arange(-reach, reach + 1, device=like.device)
    taps = torch.softmax(-0.5 * (offsets.to(like.dtype) / sigma) ** 2, dim=0)
    return torch.where(taps > 1e-12, taps, 0)  # denormal numbers slow a product down


def _blur_matrix(size: int, taps: Tensor) -> Tensor:
    """Return the symmetric `(size, size)` matrix of these taps, folded at both edges."""
    places = torch.arange(size, device=taps.device)[:, None]
    targets = places + torch.arange(len(taps), device=taps.device) - len(taps) // 2
    return taps.new_zeros(size, size).scatter_add(
        1, mirror_index(targets, size), taps.expand(size, -1)
    )
