"""Weighted linear regression of many curves at once, on a few columns each.

Arrays are `(frames, count)`, or `(frames, 1)` where all curves share one. With a few unknowns,
plain products along the curves are many times as fast as a batch of tiny matrices.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Return the sum over the frames of a product, `(count,)` or `(1,)`."""
    if first.shape[1] == 1:
        return first[:, 0] @ second
    return second[:, 0] @ first if second.shape[1] == 1 else (first * second).sum(0)


def combined(columns: Sequence[Tensor], amounts: Tensor) -> Tensor:
    """Return the sum of the columns, each times its row of `amounts`, `(columns, count)`."""
    total = columns[0] * amounts[0]
    for column, amount in zip(columns[1:], amounts[1:], strict=True):
        total.addcmul_(column, amount)
    return total


def symmetric(size: int, entry: Callable[[int, int], Tensor]) -> Tensor:
    """Return matrices `(size, size, count)` from `entry(i, j)`, which is asked for `i >= j`."""
    lower = {(i, j): entry(i, j) for i in range(size) for j in range(i + 1)}
    entries = (lower[max(i, j), min(i, j)] for i in range(size) for j in range(size))
    return torch.stack(torch.broadcast_tensors(*entries)).view(size, size, -1)


class Regression:
    """The normal equations of `columns` under `weights`. A column of zeros gets a coefficient of 0.

    Attributes:
        weighted: Each column times the weights.
        idle: Which columns are zero, `(columns, count)`.
        inverse: Of the matrix of the columns' weighted products, `(columns, columns, count)`.
    """

    def __init__(self, columns: Sequence[Tensor], weights: Tensor) -> None:
        self.columns, self.weights = columns, weights
        self.weighted = [weights * column for column in columns]
        size = len(columns)
        gram = symmetric(size, lambda i, j: dot(self.weighted[i], columns[j]))
        self.idle = gram.diagonal().T == 0
        self.inverse = _inverse(gram + torch.eye(size, dtype=gram.dtype)[..., None] * self.idle)

    def solve(self, curves: Tensor) -> Tensor:
        """Return the coefficients, `(columns, count)`; NaN where there are too few frames."""
        sums = torch.stack([dot(column, curves) for column in self.weighted])
        enough = (self.weights > 0).sum(0) >= len(self.columns)
        return torch.where(enough, (self.inverse * sums).sum(1), torch.nan)


def _inverse(gram: Tensor) -> Tensor:
    """Invert by Gauss and Jordan's elimination. A positive definite matrix needs no pivoting."""
    size = len(gram)
    identity = torch.eye(size, dtype=gram.dtype)[..., None]
    system = torch.cat([gram, identity.expand_as(gram)], 1)
    for pivot in range(size):
        row = system[pivot] / system[pivot, pivot]
        system = (system - system[:, pivot, None] * row).select_scatter(row, 0, pivot)
    return system[:, size:]
