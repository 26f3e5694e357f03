"""Finite differences."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrecon.geometry.grid import check_shape, per_axis
from torchrecon.operators.base import LinearOperator


class Gradient(LinearOperator):
    """Forward differences along each axis: `(..., *shape)` to `(..., len(shape), *shape)`.

    Component k is `(x[i + 1] - x[i]) / spacing[k]` along axis k, and 0 at the last index.
    """

    def __init__(self, shape: Sequence[int], spacing: float | Sequence[float] = 1.0) -> None:
        shape = check_shape("shape", shape)
        super().__init__(shape, (len(shape), *shape))
        self.spacing = per_axis("spacing", spacing, len(shape))

    def _forward(self, x: Tensor) -> Tensor:
        out = x.new_empty(len(x), *self.output_shape)
        for axis, (component, step) in enumerate(zip(out.unbind(1), self.spacing, strict=True), 1):
            inner = x.shape[axis] - 1
            difference = component.narrow(axis, 0, inner)
            torch.sub(x.narrow(axis, 1, inner), x.narrow(axis, 0, inner), out=difference)
            component.select(axis, inner).zero_()
            if step != 1:
                difference /= step
        return out

    def _adjoint(self, y: Tensor) -> Tensor:
        out = y.new_zeros(len(y), *self.input_shape)
        for axis, (component, step) in enumerate(zip(y.unbind(1), self.spacing, strict=True), 1):
            inner = out.shape[axis] - 1
            difference = component.narrow(axis, 0, inner)
            out.narrow(axis, 1, inner).add_(difference, alpha=1 / step)
            out.narrow(axis, 0, inner).sub_(difference, alpha=1 / step)
        return out

    def norm_bound(self, like: Tensor | None = None) -> float:
        return 2 * math.hypot(*(1 / step for step in self.spacing))
