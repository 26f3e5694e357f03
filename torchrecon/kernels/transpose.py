"""The transposed copy of a thin matrix, which torch takes several times as long over."""

import numpy as np
from torch import Tensor

from torchrecon.kernels.compiler import can_compile, kernel
from torchrecon.kernels.torch_op import torch_op

_BLOCK = 64


def transpose_into(source: Tensor, out: Tensor) -> Tensor:
    """Do `out.copy_(source.T)`, outside autograd."""
    if min(source.shape) == 1 or not (can_compile(source) and source.is_contiguous()):
        return out.copy_(source.T)
    _copy(source, out)
    return out


@torch_op(fake=lambda source, out: None, mutates=["out"])
def _copy(source: Tensor, out: Tensor) -> None:
    _transpose(source.detach().numpy(), out.numpy())


@kernel
def _transpose(source: np.ndarray, out: np.ndarray) -> None:
    rows, cols = source.shape
    if rows > cols:
        for first in range(0, rows, _BLOCK):
            for col in range(cols):
                for row in range(np.uint64(first), np.uint64(min(first + _BLOCK, rows))):
                    out[col, row] = source[row, col]
    else:
        for first in range(0, cols, _BLOCK):
            for row in range(rows):
                for col in range(np.uint64(first), np.uint64(min(first + _BLOCK, cols))):
                    out[col, row] = source[row, col]
