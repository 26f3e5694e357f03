"""Singular values and vectors of many small matrices, in plain torch without a library's SVD.

Apple's GPUs have none, and CUDA's makes the host wait. This is one-sided Jacobi as in `jacobi`,
but with half the columns rotated against the other half at once, and a fixed number of sweeps.
"""

import math

import torch
from torch import Tensor


def decompose(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return `U S`, `S` and `V^H` of `(batch, rows, cols)` with `rows >= cols`, in no order."""
    batch, rows, cols = matrices.shape
    scale = matrices.abs().amax((1, 2), keepdim=True).clamp_min(torch.finfo(matrices.dtype).tiny)
    identity = torch.eye(cols, dtype=scale.dtype, device=scale.device).to(matrices.dtype)
    stacked = torch.cat([matrices * scale.reciprocal(), identity.expand(batch, -1, -1)], 1)
    turned = _orthogonalised(stacked.permute(2, 1, 0), rows).permute(2, 1, 0)
    columns, vectors = turned.split([rows, cols], 1)
    return columns * scale, _squares(columns).sqrt() * scale[:, 0], vectors.mH


def _orthogonalised(columns: Tensor, rows: int) -> Tensor:
    """Rotate `(cols, tall, batch)` until the columns' first `rows` are orthogonal."""
    count, epsilon = len(columns), torch.finfo(columns.dtype).eps
    if count == 1:
        return columns
    padding = columns.new_zeros(count % 2, *columns.shape[1:])
    left, right = torch.cat([columns, padding]).contiguous().chunk(2)
    sweeps = math.ceil(math.log2(count)) + count // 12 + (4 if epsilon > 1e-10 else 7)
    # In a sweep each column meets every other, and ends in its own place.
    for _ in range(sweeps * (2 * len(left) - 1)):
        p, q = left[:, :rows], right[:, :rows]
        overlap, gap = (p.conj() * q).sum(1), (_squares(q) - _squares(p)) / 2
        size = overlap.abs()
        divisor = gap.abs() + torch.hypot(gap, size) + epsilon**2
        length = torch.hypot(divisor, size)
        cos, sin = divisor / length, overlap * (torch.where(gap > 0, 1, -1) / length)
        cos, sin = cos[:, None], sin[:, None]
        left, right = cos * left - sin.conj() * right, cos * right + sin * left
        if count > 2:
            left, right = (
                torch.cat([left[:1], right[:1], left[1:-1]]),
                torch.cat([right[1:], left[-1:]]),
            )
    return torch.cat([left, right])[:count]


def _squares(values: Tensor) -> Tensor:
    """Return the sum of squared magnitudes along axis 1."""
    return (values.conj() * values).sum(1).real
