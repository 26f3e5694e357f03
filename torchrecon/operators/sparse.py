"""Sparse matrices that multiply dense tables at close to dense speed, on any device."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchrecon.kernels.modes import build_constant, is_tracked, is_transformed, untraced


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """A compressed-row matrix. `matrix @ table` maps `(columns, width)` to `(rows, width)`.

    The product is `embedding_bag`, which is several times as fast as torch's sparse tensors.
    It is differentiable in the table, to any order. On the CPU the tensors share their memory
    with `host`, the same matrix in scipy.
    """

    host: Any
    offsets: Tensor
    indices: Tensor
    values: Tensor

    @classmethod
    def from_scipy(cls, matrix: Any, like: Tensor) -> SparseMatrix:
        """Convert a scipy sparse matrix, to the device and dtype of `like`."""
        matrix = scipy.sparse.csr_array(matrix)
        index_type = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
        values = matrix.data.astype(float if like.dtype == torch.float64 else "f4", copy=False)
        indices, offsets = (
            a.astype(index_type, copy=False) for a in (matrix.indices, matrix.indptr)
        )
        return cls(
            scipy.sparse.csr_array((values, indices, offsets), matrix.shape),
            torch.from_numpy(offsets).to(like.device),
            torch.from_numpy(indices).to(like.device),
            torch.from_numpy(values).to(like),
        )

    @cached_property
    def T(self) -> SparseMatrix:
        """The transpose, built once."""
        return build_constant(lambda: SparseMatrix.from_scipy(self.host.T, self.values))

    @untraced
    def __matmul__(self, table: Tensor) -> Tensor:
        multiply = _Product.apply if is_transformed() or is_tracked(table) else _Product.forward
        return multiply(table, self, False)


def selection_matrix(picked: np.ndarray, columns: int) -> Any:
    """Return the scipy matrix whose row k picks element `picked[k]`."""
    parts = np.ones(len(picked)), picked, np.arange(len(picked) + 1)
    return scipy.sparse.csr_array(parts, shape=(len(picked), columns))


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(table: Tensor, matrix: SparseMatrix, transposed: bool) -> Tensor:
        matrix = matrix.T if transposed else matrix
        return embedding_bag(
            matrix.indices,
            table.detach().contiguous(),  # a table that needs a gradient takes a slower path
            matrix.offsets,
            mode="sum",
            per_sample_weights=matrix.values,
            include_last_offset=True,
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.matrix, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradient, ctx.matrix, not ctx.transposed), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Product.apply(tangent, ctx.matrix, ctx.transposed)

    @staticmethod
    def vmap(
        _: Any, axes: tuple[Any, ...], table: Tensor, matrix: SparseMatrix, transposed: bool
    ) -> tuple[Tensor, int]:
        tables = table.movedim(axes[0], 1)
        product = _Product.apply(tables.flatten(1), matrix, transposed)
        return product.unflatten(1, tables.shape[1:]), 1
