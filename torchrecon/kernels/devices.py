"""Moving tensors between devices, making them where they are needed, and working in chunks."""

import torch
from torch import Tensor


def moved_like(tensor: Tensor, like: Tensor) -> Tensor:
    """Return `tensor.to(like)`, with any change of dtype made on the CPU if either is there.

    Apple's GPUs have no float64, not even on the way to the CPU or back in a gradient.
    """
    if tensor.is_cpu:
        return tensor.to(like.dtype).to(like.device)
    return tensor.to(like.device).to(like.dtype)


def number_like(value: Tensor | float, like: Tensor) -> Tensor:
    """Return a number or a tensor on the device and in the dtype of `like`.

    A number is filled in on the device, where `torch.as_tensor` would make the host wait.
    """
    return value.to(like) if isinstance(value, Tensor) else like.new_full((), value)


def exact_dtype(like: Tensor) -> torch.dtype:
    """Return the dtype in which to work out a table: float64, unless the device may lack it."""
    return torch.promote_types(like.dtype, torch.float64 if like.is_cpu else torch.float32)


def widened(tensor: Tensor) -> Tensor:
    """Return a tensor in float64: on its own device, or on the CPU if that has none."""
    try:
        return tensor.double()
    except (TypeError, RuntimeError):
        return tensor.cpu().double()


def indices_on(device: torch.device, indices: Tensor) -> Tensor:
    """Return a CPU vector of indices on a device. Evenly spaced ones are counted out there."""
    if device == indices.device or not len(indices):
        return indices.to(device)
    first, steps = int(indices[0]), indices.diff().unique().tolist() or [1]
    if len(steps) > 1:
        return indices.to(device)
    return first + steps[0] * torch.arange(len(indices), device=device)


def runs_of(count: int, at_once: int) -> list[slice]:
    """Cut `range(count)` into runs of `at_once` items, but of one at least."""
    length = max(at_once, 1)
    return [slice(first, first + length) for first in range(0, count, length)]
