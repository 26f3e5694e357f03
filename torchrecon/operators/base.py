"""The linear operator, and the one autograd function that serves them all."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchrecon.errors import InputError
from torchrecon.kernels.modes import (
    check_constant,
    full_precision,
    is_tracked,
    is_transformed,
    untraced,
)


class LinearOperator(nn.Module, ABC):
    """A linear map with its exact adjoint: `A(x)`, `A.adjoint(y)`, `A.H` and `A @ B`.

    It maps `(..., *input_shape)` to `(..., *output_shape)`, with any leading axes. A subclass
    writes `_forward` and `_adjoint` for one leading axis, in any way it likes: they run without
    autograd, and each is the other's derivative, to any order and with nothing saved. The map
    itself is a constant to autograd, so a tensor of its own that needs a gradient is refused.
    It works in the dtype of its input under autocast too, and `torch.compile` calls it as it is.
    """

    def __init__(self, input_shape: Sequence[int], output_shape: Sequence[int]) -> None:
        super().__init__()
        self.input_shape = tuple(input_shape)
        self.output_shape = tuple(output_shape)

    @abstractmethod
    def _forward(self, x: Tensor) -> Tensor:
        """Map `(batch, *input_shape)` to a new tensor `(batch, *output_shape)`."""

    @abstractmethod
    def _adjoint(self, y: Tensor) -> Tensor:
        """Map `(batch, *output_shape)` to a new tensor `(batch, *input_shape)`."""

    def forward(self, x: Tensor) -> Tensor:
        """Return `A x`."""
        return self._apply_batched(x, transposed=False)

    def adjoint(self, y: Tensor) -> Tensor:
        """Return `A^T y`."""
        return self._apply_batched(y, transposed=True)

    @property
    def requires_grad(self) -> bool:
        """Whether the map depends on a tensor of its own that needs a gradient."""
        return any(getattr(part, "requires_grad", False) for part in self.children())

    @property
    def H(self) -> LinearOperator:
        """The adjoint as an operator."""
        return _Adjoint(self)

    def __matmul__(self, inner: LinearOperator) -> LinearOperator:
        if not isinstance(inner, LinearOperator):
            return NotImplemented
        return _Composition(self, inner)

    @torch.no_grad()
    def norm_bound(self, like: Tensor | None = None) -> float:
        """Return a bound on the spectral norm `||A||`.

        Operators that know theirs override this. The default is 30 power iterations, on the
        device of `like`, plus a margin of 5%.
        """
        x = torch.randn(self.input_shape, generator=torch.Generator().manual_seed(0))
        x = x if like is None else x.to(like)
        for _ in range(30):
            x = self.adjoint(self(x / x.norm().clamp_min(torch.finfo(x.dtype).tiny)))
        return 1.05 * float(x.norm().sqrt())

    def extra_repr(self) -> str:
        return f"{self.input_shape} -> {self.output_shape}"

    @untraced
    @full_precision
    def _apply_batched(self, x: Tensor, transposed: bool) -> Tensor:
        source, target = self.input_shape, self.output_shape
        if transposed:
            source, target = target, source
        leading = self._leading_axes(x, source)
        if x.numel() == 0:
            return x.new_zeros(*leading, *target)
        return self._with_autograd(x.reshape(-1, *source), transposed).reshape(*leading, *target)

    def _leading_axes(self, x: Tensor, source: tuple[int, ...]) -> torch.Size:
        """Return the shape before `source`, having checked that `x` is fit to be mapped."""
        if not isinstance(x, Tensor) or not x.is_floating_point():
            kind = x.dtype if isinstance(x, Tensor) else type(x).__name__
            raise InputError(f"{type(self).__name__} takes a floating-point tensor, not {kind}.")
        leading = x.shape[: max(x.ndim - len(source), 0)]
        if x.shape[len(leading) :] != source:
            raise InputError(
                f"{type(self).__name__} takes a tensor whose shape ends in {source}, "
                f"not {tuple(x.shape)}."
            )
        return leading

    def _with_autograd(self, x: Tensor, transposed: bool) -> Tensor:
        if is_transformed() or is_tracked(x):
            self._check_own_tensors()
            return _ApplyLinear.apply(x, self, transposed)
        with torch.no_grad():
            return self._mapped(x, transposed)

    def _check_own_tensors(self) -> None:
        for part in self.modules():
            for name, value in (vars(part) | part._parameters | part._buffers).items():
                if isinstance(value, Tensor):
                    check_constant(f"{type(part).__name__}.{name}", value)

    def _mapped(self, x: Tensor, transposed: bool) -> Tensor:
        return self._adjoint(x) if transposed else self._forward(x)


class Projector(LinearOperator):
    """A linear operator whose output has an axis of views, `view_axis`, counted from the end."""

    view_axis: int = -2

    @abstractmethod
    def subset(self, views: Tensor | Sequence[int]) -> Projector:
        """Return the projector of these views alone, in this order."""


class _SeenByAutograd(LinearOperator):
    """An operator made of differentiable parts, through which any tensor gets its gradient."""

    def _with_autograd(self, x: Tensor, transposed: bool) -> Tensor:
        return self._mapped(x, transposed)


class FunctionOperator(_SeenByAutograd):
    """An operator from two functions that map one item, and a known bound on its norm.

    The functions are differentiable torch code, so the tensors that they use get gradients too.
    `shapes` are those of an item and of its image, and `bound` is at least the spectral norm.
    """

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor],
        shapes: tuple[Sequence[int], Sequence[int]],
        bound: float,
    ) -> None:
        super().__init__(*shapes)
        self._map, self._transposed_map, self._bound = forward, adjoint, bound

    def _forward(self, x: Tensor) -> Tensor:
        return _each(self._map, x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return _each(self._transposed_map, y)

    def norm_bound(self, like: Tensor | None = None) -> float:
        return self._bound


def _each(function: Callable[[Tensor], Tensor], batch: Tensor) -> Tensor:
    items = [function(item) for item in batch]
    return items[0][None] if len(items) == 1 else torch.stack(items)


class _ApplyLinear(torch.autograd.Function):
    @staticmethod
    @untraced
    @full_precision
    def forward(x: Tensor, operator: LinearOperator, transposed: bool) -> Tensor:
        # Detached, so that autograd sees no view and the caller may write to the result.
        return operator._mapped(x, transposed).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.operator, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _ApplyLinear.apply(gradient, ctx.operator, not ctx.transposed), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _ApplyLinear.apply(tangent, ctx.operator, ctx.transposed)

    @staticmethod
    def vmap(
        _: Any, axes: tuple[Any, ...], x: Tensor, operator: LinearOperator, transposed: bool
    ) -> tuple[Tensor, int]:
        return operator._apply_batched(x.movedim(axes[0], 0), transposed), 0


class _Adjoint(_SeenByAutograd):
    def __init__(self, operator: LinearOperator) -> None:
        super().__init__(operator.output_shape, operator.input_shape)
        self.operator = operator

    def _forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.operator(y)

    @property
    def H(self) -> LinearOperator:
        return self.operator

    def norm_bound(self, like: Tensor | None = None) -> float:
        return self.operator.norm_bound(like)


class _Composition(_SeenByAutograd):
    """`outer @ inner`. Axes that only one of the two acts on are batch axes to the other."""

    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        taken, given = outer.input_shape, inner.output_shape
        shared = min(len(taken), len(given))
        if taken[-shared:] != given[-shared:]:
            raise InputError(f"Cannot compose: one operator gives {given}, the next takes {taken}.")
        super().__init__(taken[:-shared] + inner.input_shape, given[:-shared] + outer.output_shape)
        self.outer, self.inner = outer, inner

    def _forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def norm_bound(self, like: Tensor | None = None) -> float:
        return self.outer.norm_bound(like) * self.inner.norm_bound(like)
