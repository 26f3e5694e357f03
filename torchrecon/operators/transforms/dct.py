"""The discrete cosine transform."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from torchrecon.geometry.grid import check_shape
from torchrecon.kernels.modes import untraced
from torchrecon.operators.base import LinearOperator
from torchrecon.operators.cache import Cache


class DCT(LinearOperator):
    """The orthonormal DCT-II over the last `len(shape)` axes. Its adjoint is its inverse."""

    def __init__(self, shape: Sequence[int]) -> None:
        shape = check_shape("shape", shape)
        super().__init__(shape, shape)
        self._cache = Cache()

    def _forward(self, x: Tensor) -> Tensor:
        for size in self.input_shape:
            x = torch.tensordot(x, self._matrix(size, x), dims=([1], [1]))
        return x

    def _adjoint(self, y: Tensor) -> Tensor:
        for size in self.input_shape:
            y = torch.tensordot(y, self._matrix(size, y), dims=([1], [0]))
        return y

    def norm_bound(self, like: Tensor | None = None) -> float:
        return 1.0

    def _matrix(self, size: int, like: Tensor) -> Tensor:
        return self._cache.get((size, like.device, like.dtype), lambda: dct_matrix(size, like))


@untraced
def dct_matrix(size: int, like: Tensor) -> Tensor:
    """Return the `(frequencies, samples)` matrix, on the device and in the dtype of `like`."""
    return torch.from_numpy(scipy.fft.dct(np.eye(size), axis=0, norm="ortho")).to(like)
