"""Operators that are given as a sparse matrix, a user's own system matrix among them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.geometry.grid import check_shape
from torchrecon.operators.base import LinearOperator, Projector
from torchrecon.operators.cache import Cache
from torchrecon.operators.sparse import SparseMatrix


class SparseOperator(LinearOperator):
    """`y = matrix @ x` for a scipy sparse matrix, with both sides flattened in row-major order."""

    def __init__(
        self, matrix: Any, input_shape: Sequence[int], output_shape: Sequence[int]
    ) -> None:
        super().__init__(input_shape, output_shape)
        self.matrix = scipy.sparse.csr_array(matrix, dtype=np.float64)
        self._cache = Cache()

    def _forward(self, x: Tensor) -> Tensor:
        return (self._sparse(x) @ x.flatten(1).T).T.reshape(-1, *self.output_shape)

    def _adjoint(self, y: Tensor) -> Tensor:
        return (self._sparse(y).T @ y.flatten(1).T).T.reshape(-1, *self.input_shape)

    def _sparse(self, like: Tensor) -> SparseMatrix:
        key = like.device, like.dtype
        return self._cache.get(key, lambda: SparseMatrix.from_scipy(self.matrix, like))


class MatrixProjector(SparseOperator, Projector):
    """`y = matrix @ x`, with image and data flattened in row-major order.

    Args:
        matrix: A scipy sparse matrix of non-negative entries, `(data size, image size)`.
        image_shape: `(rows, cols)`, or `(slices, rows, cols)` for SPECT.
        data_shape: `(views, bins)`, or `(views, rows, bins)` for SPECT.
    """

    def __init__(self, matrix: Any, image_shape: Sequence[int], data_shape: Sequence[int]) -> None:
        super().__init__(
            matrix, check_shape("image_shape", image_shape), check_shape("data_shape", data_shape)
        )
        wanted = math.prod(self.output_shape), math.prod(self.input_shape)
        if matrix.shape != wanted:
            hint = " It looks transposed." if matrix.shape == wanted[::-1] else ""
            raise InputError(
                f"The system matrix is {matrix.shape}, but data of {self.output_shape} and an "
                f"image of {self.input_shape} need {wanted}.{hint}"
            )
        if not (np.isfinite(self.matrix.data) & (self.matrix.data >= 0)).all():
            raise InputError("The system matrix has negative, NaN or infinite entries.")
        self.view_axis = -len(self.output_shape)

    def subset(self, views: Tensor | Sequence[int]) -> MatrixProjector:
        rows = torch.arange(self.matrix.shape[0]).view(self.output_shape)
        rows = rows[torch.as_tensor(views).cpu()]
        return MatrixProjector(self.matrix[rows.flatten().numpy()], self.input_shape, rows.shape)
