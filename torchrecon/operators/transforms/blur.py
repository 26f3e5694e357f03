"""Gaussian blur."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrecon.errors import check_positive
from torchrecon.geometry.grid import check_shape, mirror_index, per_axis
from torchrecon.kernels.modes import full_precision
from torchrecon.operators.base import LinearOperator

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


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
    for axis, step in enumerate(spacing, start=-len(spacing)):
        matrix = _blur_matrix(x.shape[axis], fwhm / FWHM_PER_SIGMA / step, x)
        x = (x.movedim(axis, -1) @ matrix).movedim(-1, axis)
    return x


def _blur_matrix(size: int, sigma: float | Tensor, like: Tensor) -> Tensor:
    """Return the symmetric `(size, size)` matrix of a sampled Gaussian, folded at both edges."""
    reach = math.ceil(5 * float(torch.as_tensor(sigma).detach()))
    offsets = torch.arange(-reach, reach + 1, device=like.device)
    taps = torch.softmax(-0.5 * (offsets.to(like.dtype) / sigma) ** 2, dim=0)
    taps = torch.where(taps > 1e-12, taps, 0)  # denormal numbers slow a product down
    targets = mirror_index(torch.arange(size, device=like.device)[:, None] + offsets, size)
    return like.new_zeros(size, size).scatter_add(1, targets, taps.expand(size, -1))
