"""Singular value thresholding of a batch of small matrices, with its own backward.

Autograd through an SVD divides by differences of singular values, and gives NaN on zero, flat
and repeated-value matrices. The threshold itself is smooth there, and so is this backward.

Matrices come as planes, `(parts, rows, cols, *batch)`: one part if real, and two if complex.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchrecon.kernels import jacobi
from torchrecon.kernels.compiler import as_array, can_compile, new_array, run_in_threads
from torchrecon.kernels.lanes import LANES


def threshold_planes(planes: Tensor, level: Tensor | float, *, compiled: bool = True) -> Tensor:
    """Return `U max(S - level, 0) V^H` for each matrix. `level` broadcasts to the batch."""
    if planes.shape[1] < planes.shape[2]:
        return threshold_planes(planes.transpose(1, 2), level, compiled=compiled).transpose(1, 2)
    levels = torch.as_tensor(level, dtype=planes.dtype, device=planes.device)
    levels = levels.expand(planes.shape[3:]).flatten()
    flat = planes.reshape(*planes.shape[:3], -1)
    return _Threshold.apply(flat, levels, compiled and can_compile(planes)).reshape(planes.shape)


def singular_values(planes: Tensor) -> Tensor:
    """Return the singular values, `(min(rows, cols), *batch)`, in no particular order."""
    planes = planes.transpose(1, 2) if planes.shape[1] < planes.shape[2] else planes
    if (planes.requires_grad and torch.is_grad_enabled()) or not can_compile(planes):
        return torch.linalg.svdvals(to_matrices(planes)).movedim(-1, 0)
    flat = planes.detach().reshape(*planes.shape[:3], -1).numpy()
    blocks = -(-flat.shape[3] // LANES)
    out = new_array((flat.shape[2], blocks * LANES), flat)
    run_in_threads(jacobi.singular_values, blocks, flat, out)
    return torch.from_numpy(out)[:, : flat.shape[3]].reshape(planes.shape[2:])


def to_planes(matrices: Tensor) -> Tensor:
    """View real or complex `(*batch, rows, cols)` as planes."""
    is_complex = matrices.is_complex()
    parts = torch.view_as_real(matrices.resolve_conj()) if is_complex else matrices[..., None]
    return parts.movedim((-1, -3, -2), (0, 1, 2))


def to_matrices(planes: Tensor) -> Tensor:
    """Turn planes into real or complex `(*batch, rows, cols)`."""
    parts = planes.movedim((0, 1, 2), (-1, -3, -2))
    return torch.view_as_complex(parts.contiguous()) if len(planes) == 2 else parts[..., 0]


class _Threshold(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, planes: Tensor, levels: Tensor, compiled: bool) -> Tensor:
        ctx.save_for_backward(planes, levels)
        ctx.compiled = compiled
        if not compiled:
            return _forward(planes, levels)
        source, padded = planes.detach().numpy(), _in_whole_blocks(levels)
        out = _zeros_laid_out_like(source)
        run_in_threads(jacobi.threshold, len(padded) // LANES, source, padded, out)
        return torch.from_numpy(out)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        planes, levels = ctx.saved_tensors
        if not ctx.compiled:
            return *_backward(planes, levels, gradient), None
        source, padded = planes.detach().numpy(), _in_whole_blocks(levels)
        out, slopes = _zeros_laid_out_like(source), np.zeros_like(padded)
        arguments = source, padded, gradient.detach().numpy(), out, slopes
        run_in_threads(jacobi.threshold_backward, len(padded) // LANES, *arguments)
        return torch.from_numpy(out), torch.from_numpy(slopes[: len(levels)]), None


def _forward(planes: Tensor, levels: Tensor) -> Tensor:
    left, values, right = torch.linalg.svd(to_matrices(planes), full_matrices=False)
    return to_planes(left * (values - levels[:, None]).clamp_min(0)[:, None] @ right)


def _backward(planes: Tensor, levels: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The threshold is `A h(A^H A)` with `h(s^2) = max(1 - level / s, 0)`, and is a gradient.

    So its Jacobian is symmetric, and takes `E` to `(E V diag(h) + G N) V^H`, where `G = A V`,
    `K = G^H E V`, and `N` is `K + K^H` times the divided differences of `h`.
    """
    left, values, right = torch.linalg.svd(to_matrices(planes), full_matrices=False)
    level = levels[:, None, None]
    values = values[:, None]
    columns, turned = left * values, to_matrices(gradient) @ right.mH
    inner = columns.mH @ turned
    high, low = torch.maximum(values, values.mT), torch.minimum(values, values.mT)
    share = torch.where(low > level, level / low, (high - level) / (high - low))
    differences = torch.where(high > level, share / (high * (high + low)), 0)
    gain = torch.where(values > level, 1 - level / values, 0)
    out = (turned * gain + columns @ (differences * (inner + inner.mH))) @ right
    slopes = torch.where(values > level, inner.diagonal(0, 1, 2).real[:, None] / values, 0)
    return to_planes(out), -slopes.sum((1, 2))


def _zeros_laid_out_like(array: np.ndarray) -> np.ndarray:
    slowest_first = np.argsort(array.strides)[::-1]
    zeros = new_array(array.transpose(slowest_first).shape, array)
    return zeros.transpose(np.argsort(slowest_first))


def _in_whole_blocks(levels: Tensor) -> np.ndarray:
    return np.pad(as_array(levels), (0, -len(levels) % LANES))
