"""Kernels as torch ops, which autograd, `torch.compile` and `torch.func` treat as their own.

`torch.library.custom_op` does not serve: it imports the compiler on first use, fails under
`torch.func.grad`, and drops a forward-mode derivative in silence.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrecon.kernels.modes import full_precision, is_tracked, is_transformed, untraced


def torch_op(
    fake: Callable[..., Any], mutates: Sequence[str] = ()
) -> Callable[[Callable[..., Any]], "TorchOp"]:
    """Register a function of tensors and numbers as `torch.ops.torchrecon.MODULE_FUNCTION`.

    Its annotations give the schema. Arguments have no defaults, and tensors come one by one, not
    in lists. It returns new tensors, or fills those named in `mutates` and returns None. `fake`
    takes the same arguments, and returns empty tensors with the shapes and strides of the results.
    """
    return partial(TorchOp, fake=fake, mutates=mutates)


class TorchOp:
    """A registered kernel. Any derivative but that of `register_autograd` raises an error.

    Attributes:
        overload: The op itself, for `torch.library.opcheck` and `torch.library.register_kernel`.
    """

    def __init__(
        self, function: Callable[..., Any], fake: Callable[..., Any], mutates: Sequence[str]
    ) -> None:
        name = f"{function.__module__.rpartition('.')[2]}_{function.__name__.lstrip('_')}"
        self._name, self._mutates = f"torchrecon::{name}", bool(mutates)
        self._backward: Callable[..., Sequence[Tensor | None]] = self._refuse
        self._setup_context: Callable[..., None] = lambda ctx, inputs, output: None

        torch.library.define(self._name, torch.library.infer_schema(function, mutates_args=mutates))
        torch.library.impl(self._name, "default", untraced(full_precision(function)))
        torch.library.impl(self._name, "Meta", fake)  # register_fake searches every module's source
        if not mutates:
            torch.library.register_autograd(self._name, self._gradients, setup_context=self._save)
        self.overload = getattr(torch.ops.torchrecon, name).default

    def __call__(self, *arguments: Any) -> Any:
        if self._mutates:
            return self._refuse() if is_tracked(*arguments) else self.overload(*arguments)
        if is_transformed():
            return _Transformable.apply(*arguments, self)
        return self.overload(*arguments)

    def register_autograd(
        self, backward: Callable[..., Sequence[Tensor | None]], setup_context: Callable[..., None]
    ) -> None:
        """Give the op a gradient, by the two methods of a `torch.autograd.Function`.

        `backward` returns one entry an argument. It may call other ops, and a second derivative
        is then theirs.
        """
        self._backward, self._setup_context = backward, setup_context

    def _save(self, ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        self._setup_context(ctx, inputs, output)

    def _gradients(self, ctx: Any, *to_outputs: Tensor) -> tuple[Tensor | None, ...]:
        gradients = tuple(self._backward(ctx, *to_outputs))
        needs = zip(ctx.needs_input_grad, gradients, strict=False)
        if any(needed and gradient is None for needed, gradient in needs):
            self._refuse()
        return gradients

    def _refuse(self, *_: Any) -> Any:
        raise NotImplementedError(
            f"This derivative of {self._name} is not implemented. The compiled kernels give first "
            "derivatives in reverse mode; take finite differences of those for any other."
        )


class _Transformable(torch.autograd.Function):
    """An op, which is the last argument, in the form that `torch.func` takes."""

    @staticmethod
    def forward(*inputs: Any) -> Any:
        return inputs[-1].overload(*inputs[:-1])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.op = inputs[-1]
        ctx.op._save(ctx, inputs[:-1], output)

    @staticmethod
    def backward(ctx: Any, *to_outputs: Tensor) -> tuple[Tensor | None, ...]:
        return *ctx.op._gradients(ctx, *to_outputs), None

    @staticmethod
    def jvp(ctx: Any, *_: Tensor) -> Any:
        return ctx.op._refuse()

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], *inputs: Any) -> tuple[Any, int]:
        def item(index: int) -> list[Any]:
            pairs = zip(inputs[:-1], axes, strict=False)
            return [x.select(axis, index) if isinstance(axis, int) else x for x, axis in pairs]

        results = [inputs[-1](*item(index)) for index in range(info.batch_size)]
        if isinstance(results[0], Tensor):
            return torch.stack(results), 0
        return tuple(map(torch.stack, zip(*results, strict=True))), 0
