"""Singular value thresholding of a batch of small matrices, with its own backward.

Autograd through an SVD divides by differences of singular values, and gives NaN on zero, flat
and repeated-value matrices. The threshold itself is smooth there, and so is this backward.

Matrices come as planes, `(parts, rows, cols, *batch)`: one part if real, and two if complex.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.kernels import batched_svd, jacobi
from torchrecon.kernels.compiler import as_array, can_compile, new_array, run_in_threads
from torchrecon.kernels.devices import number_like, runs_of
from torchrecon.kernels.lanes import LANES
from torchrecon.kernels.modes import is_tracked, lazy_conjugates
from torchrecon.kernels.torch_op import torch_op

_NUMBERS_AT_ONCE = 2**22


def threshold_planes(planes: Tensor, level: Tensor | float, *, compiled: bool = True) -> Tensor:
    """Return `U max(S - level, 0) V^H` for each matrix. `level` broadcasts to the batch."""
    if planes.shape[1] < planes.shape[2]:
        return threshold_planes(planes.transpose(1, 2), level, compiled=compiled).transpose(1, 2)
    levels = number_like(level, planes).expand(planes.shape[3:]).flatten()
    flat = planes.reshape(*planes.shape[:3], -1)
    return _threshold(flat, levels, compiled and can_compile(planes)).reshape(planes.shape)


def singular_values(planes: Tensor) -> Tensor:
    """Return the singular values, `(min(rows, cols), *batch)`, in no particular order."""
    planes = planes.transpose(1, 2) if planes.shape[1] < planes.shape[2] else planes
    if is_tracked(planes):
        return torch.linalg.svdvals(to_matrices(planes)).movedim(-1, 0)
    return _values(planes.reshape(*planes.shape[:3], -1)).reshape(planes.shape[2:])


def to_planes(matrices: Tensor) -> Tensor:
    """View real or complex `(*batch, rows, cols)` as planes."""
    is_complex = matrices.is_complex()
    parts = torch.view_as_real(matrices.resolve_conj()) if is_complex else matrices[..., None]
    return parts.movedim((-1, -3, -2), (0, 1, 2))


def to_matrices(planes: Tensor) -> Tensor:
    """Turn planes into real or complex `(*batch, rows, cols)`."""
    parts = planes.movedim((0, 1, 2), (-1, -3, -2))
    return torch.view_as_complex(parts.contiguous()) if len(planes) == 2 else parts[..., 0]


@torch_op(fake=lambda planes: planes.new_empty(planes.shape[2:]))
def _values(planes: Tensor) -> Tensor:
    if not can_compile(planes):
        out = planes.new_empty(planes.shape[2:])
        for some in _chunks(planes):
            out[:, some] = _decompose(planes[..., some])[1].T
        return out
    source, (count, batch) = planes.detach().numpy(), planes.shape[2:]
    blocks = -(-batch // LANES)
    values = new_array((count, blocks * LANES), source)
    run_in_threads(jacobi.singular_values, blocks, source, values)
    return torch.from_numpy(values[:, :batch].copy())


@torch_op(fake=lambda planes, *_: _empty_laid_out_like(planes))
def _threshold(planes: Tensor, levels: Tensor, compiled: bool) -> Tensor:
    if not compiled:
        shrunk = _empty_laid_out_like(planes)
        for some in _chunks(planes):
            shrunk[..., some] = _forward(planes[..., some], levels[some])
        return shrunk
    source, padded = planes.detach().numpy(), _in_whole_blocks(levels)
    out = _zeros_laid_out_like(planes)
    run_in_threads(jacobi.threshold, len(padded) // LANES, source, padded, out)
    return torch.from_numpy(out)


@torch_op(
    fake=lambda planes, levels, *_: (_empty_laid_out_like(planes), levels.new_empty(levels.shape))
)
def _threshold_backward(
    planes: Tensor, levels: Tensor, gradient: Tensor, compiled: bool
) -> tuple[Tensor, Tensor]:
    if not compiled:
        to_matrix, to_levels = _empty_laid_out_like(planes), levels.new_empty(levels.shape)
        for some in _chunks(planes):
            parts = planes[..., some], levels[some], gradient[..., some]
            to_matrix[..., some], to_levels[some] = _backward(*parts)
        return to_matrix, to_levels
    source, padded = planes.detach().numpy(), _in_whole_blocks(levels)
    out, slopes = _zeros_laid_out_like(planes), np.zeros_like(padded)
    arguments = source, padded, gradient.detach().numpy(), out, slopes
    run_in_threads(jacobi.threshold_backward, len(padded) // LANES, *arguments)
    return torch.from_numpy(out), torch.from_numpy(slopes[: len(levels)])


def _save(ctx: Any, inputs: tuple[Tensor, Tensor, bool], output: Tensor) -> None:
    *tensors, ctx.compiled = inputs
    ctx.save_for_backward(*tensors)


_threshold.register_autograd(
    lambda ctx, gradient: (*_threshold_backward(*ctx.saved_tensors, gradient, ctx.compiled), None),
    _save,
)


def _chunks(planes: Tensor) -> list[slice]:
    return runs_of(planes.shape[3], _NUMBERS_AT_ONCE // planes.shape[:3].numel())


@lazy_conjugates()
def _decompose(planes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return `U S`, `S` and `V^H`."""
    if not planes.is_cpu:
        return batched_svd.decompose(to_matrices(planes))
    left, values, right = torch.linalg.svd(to_matrices(planes), full_matrices=False)
    return left * values[:, None], values, right


@lazy_conjugates()
def _forward(planes: Tensor, levels: Tensor) -> Tensor:
    columns, values, right = _decompose(planes)
    gain = torch.where(values > levels[:, None], 1 - levels[:, None] / values, 0)
    return to_planes(columns * gain[:, None] @ right)


@lazy_conjugates()
def _backward(planes: Tensor, levels: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The threshold is `A h(A^H A)` with `h(s^2) = max(1 - level / s, 0)`, and is a gradient.

    So its Jacobian is symmetric, and takes `E` to `(E V diag(h) + G N) V^H`, where `G = A V`,
    `K = G^H E V`, and `N` is `K + K^H` times the divided differences of `h`.
    """
    columns, values, right = _decompose(planes)
    level, values = levels[:, None, None], values[:, None]
    turned = to_matrices(gradient) @ right.mH
    inner = columns.mH @ turned
    high, low = torch.maximum(values, values.mT), torch.minimum(values, values.mT)
    share = torch.where(low > level, level / low, (high - level) / (high - low))
    differences = torch.where(high > level, share / (high * (high + low)), 0)
    gain = torch.where(values > level, 1 - level / values, 0)
    out = (turned * gain + columns @ (differences * (inner + inner.mH))) @ right
    slopes = torch.where(values > level, inner.diagonal(0, 1, 2).real[:, None] / values, 0)
    return to_planes(out), -slopes.sum((1, 2))


def _slowest_first(planes: Tensor) -> list[int]:
    return sorted(range(planes.ndim), key=planes.stride)[::-1]


def _empty_laid_out_like(planes: Tensor) -> Tensor:
    order = _slowest_first(planes)
    return torch.empty_permuted(planes.shape, order, dtype=planes.dtype, device=planes.device)


def _zeros_laid_out_like(planes: Tensor) -> np.ndarray:
    array, order = planes.detach().numpy(), _slowest_first(planes)
    return new_array(array.transpose(order).shape, array).transpose(np.argsort(order))


def _in_whole_blocks(levels: Tensor) -> np.ndarray:
    return np.pad(as_array(levels), (0, -len(levels) % LANES))
