"""Coordinates of pixels and bins."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError, check_count, check_positive
from torchrecon.kernels.modes import build_constant, check_constant


def centred_positions(count: int, spacing: float = 1.0) -> Tensor:
    """Return `(k - (count - 1) / 2) * spacing` for each k, in float64."""
    return (torch.arange(count, dtype=torch.float64) - (count - 1) / 2) * spacing


def check_shape(name: str, shape: Sequence[int], axes: int | None = None) -> tuple[int, ...]:
    """Return `shape` as a tuple of positive whole numbers, `axes` of them if that is given."""
    sizes = shape.tolist() if hasattr(shape, "tolist") else shape
    if not isinstance(sizes, Sequence) or not sizes or len(sizes) != (axes or len(sizes)):
        raise InputError(f"{name} must be {axes or 'one or more'} whole numbers, not {shape!r}.")
    return tuple(check_count(f"Each size in {name}", size) for size in sizes)


def per_axis(name: str, value: float | Sequence[float], axes: int) -> tuple[float, ...]:
    """Return a positive number for each of `axes` axes, from one number or that many."""
    values = value if isinstance(value, Sequence) else [value] * axes
    if len(values) != axes:
        raise InputError(f"{name} must be one number or {axes}, not {value!r}.")
    return tuple(check_positive(name, each) for each in values)


def mirror_index(index: Tensor, size: int) -> Tensor:
    """Fold any index into `[0, size)` as symmetric padding does: -1 is 0, `size` is `size - 1`."""
    index = index % (2 * size)
    return torch.minimum(index, 2 * size - 1 - index)


def constant_array(name: str, values: Any) -> np.ndarray:
    """Return numbers from any device as an array. They must need no gradient."""
    if isinstance(check_constant(name, values), Tensor):
        return build_constant(lambda: values.cpu().numpy())
    return np.asarray(values)


def finite_vector(name: str, values: Any) -> Tensor:
    """Return a copy of a list of finite numbers, in float64 on the CPU."""
    vector = torch.from_numpy(constant_array(name, values).astype(np.float64))
    if vector.ndim != 1 or len(vector) == 0 or not vector.isfinite().all():
        raise InputError(f"{name} must be a list of one or more finite numbers.")
    return vector


def check_indices(name: str, values: Any, count: int) -> Tensor:
    """Return whole numbers from 0 to `count - 1` as int64 on the CPU."""
    array = np.asarray(values.cpu() if isinstance(values, Tensor) else values)
    if array.size and array.dtype.kind not in "iu":
        raise InputError(f"The {name} must be whole numbers, not {array.dtype}.")
    if array.size and not 0 <= array.min() <= array.max() < count:
        worst = array.min() if array.min() < 0 else array.max()
        raise InputError(f"The {name} run from 0 to {count - 1}, but one is {worst}.")
    return torch.from_numpy(array.astype(np.int64))
