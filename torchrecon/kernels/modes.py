"""Torch's modes (autocast, eval, `torch.compile`, `torch.func`): how to ask about and set them.

Torch has no public name for some of this, so the private names are all kept here.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor, nn
from torch._C import _functorch
from torch._functorch import pyfunctorch
from torch.autograd import forward_ad

from torchrecon.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")


def untraced(function: Callable[P, T]) -> Callable[P, T]:
    """Hide a function from `torch.compile`, which would rewrite its numpy code and get it wrong.

    Hiding takes a second to import the compiler, so it waits until something else has done that.
    """
    disabled = torch._disable_dynamo(function)

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        chosen = disabled if "torch._dynamo" in sys.modules else function
        return chosen(*arguments, **options)

    return call


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function in the dtype of its arguments, whatever autocast is set to."""

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        if not torch._C._is_any_autocast_enabled() and not torch.is_autocast_enabled("mps"):
            return function(*arguments, **options)
        return _without_autocast(function, *arguments, **options)

    return call


@untraced
def _without_autocast(function: Callable[P, T], *arguments: P.args, **options: P.kwargs) -> T:
    with torch._C._DisableAutocast():
        return function(*arguments, **options)


@untraced
def build_constant(build: Callable[[], T]) -> T:
    """Return `build()` with every mode off, so that it can serve later calls in any mode."""
    with (
        pyfunctorch.temporarily_clear_interpreter_stack(),
        torch._C._DisableAutocast(),
        torch.inference_mode(False),
        torch.no_grad(),
    ):
        return build()


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Hold a module in eval mode, and then give each of its parts back the mode that it had."""
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for part, training in modes:
            part.training = training


@contextmanager
def lazy_conjugates() -> Iterator[None]:
    """Honour `conj` and `mH` inside an op. When the compiler calls one, torch ignores them."""
    keys, exclude = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with exclude(keys.Conjugate, False), exclude(keys.Negative, False):
        yield


def is_transformed() -> bool:
    """Tell whether this runs inside a `torch.func` transform, or in forward-mode autograd."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def varies(*values: object) -> bool:
    """Tell whether any is a tensor that needs a derivative, in any mode, or that `vmap` maps over.

    What is made from such a tensor must not be cached or detached.
    """
    tensors = [each for each in values if isinstance(each, Tensor)]
    return any(map(_varies_in_a_transform if is_transformed() else _requires_grad, tensors))


def is_tracked(*values: object) -> bool:
    """Tell whether any of these varies, and that matters now: under `no_grad` it may not."""
    return (torch.is_grad_enabled() or is_transformed()) and varies(*values)


def check_constant(name: str, value: T) -> T:
    """Return `value`, unless it asks for a derivative that it cannot get."""
    if varies(*value) if isinstance(value, list | tuple) else varies(value):
        raise InputError(
            f"{name} needs a gradient, but it is a constant here and cannot get one. "
            f"Pass {name}.detach()."
        )
    return value


def _requires_grad(tensor: Tensor) -> bool:
    return tensor.requires_grad


@untraced
def _varies_in_a_transform(tensor: Tensor) -> bool:
    if tensor.requires_grad or _functorch.is_batchedtensor(tensor):
        return True
    if not torch._C._are_functorch_transforms_active():
        return _has_tangent(tensor)
    # Each transform wraps the tensor once, and only its own wrapper knows what it follows.
    transform = pyfunctorch.retrieve_current_functorch_interpreter()
    if _functorch.maybe_get_level(tensor) == transform.level():
        if transform.key() == _functorch.TransformType.Jvp and _has_tangent(tensor):
            return True
        tensor = _functorch.get_unwrapped(tensor)
    with pyfunctorch.temporarily_pop_interpreter_stack():
        return _varies_in_a_transform(tensor)


def _has_tangent(tensor: Tensor) -> bool:
    return forward_ad.unpack_dual(tensor).tangent is not None
