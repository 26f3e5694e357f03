"""Adding short rows into a table, which torch takes ten times as long over."""

import numpy as np
from torch import Tensor

from torchrecon.kernels.compiler import as_array, can_compile, kernel
from torchrecon.kernels.modes import is_tracked
from torchrecon.kernels.torch_op import torch_op


def add_rows(table: Tensor, index: Tensor, rows: Tensor) -> None:
    """Do `table.index_add_(0, index, rows)` for a contiguous table. `index` is not checked."""
    if can_compile(table) and not is_tracked(table, rows):
        _add(table, index, rows)
    else:
        table.index_add_(0, index, rows)


@torch_op(fake=lambda table, index, rows: None, mutates=["table"])
def _add(table: Tensor, index: Tensor, rows: Tensor) -> None:
    _add_each(table.numpy(), as_array(index), as_array(rows))


@kernel
def _add_each(table: np.ndarray, index: np.ndarray, rows: np.ndarray) -> None:
    for row in range(len(index)):
        target = np.uint64(index[row])
        for col in range(np.uint64(rows.shape[1])):
            table[target, col] += rows[row, col]
