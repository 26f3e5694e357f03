"""Turn what a user gave for one field into a tensor, a vector or a number, or say why not."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError, check_positive
from torchrecon.kernels.devices import moved_like

_BQ_PER_ML = {"bq/ml": 1.0, "kbq/ml": 1e3, "mbq/ml": 1e6, "nci/ml": 37.0, "uci/ml": 37e3}


def as_tensor(name: str, value: Any, like: Tensor | None = None) -> Tensor:
    """Return finite real numbers as a floating tensor, with the device and dtype of `like`."""
    tensor = value if isinstance(value, Tensor) else _from_array(name, value)
    if tensor.is_complex():
        raise InputError(f"{name} holds complex numbers; it must be real.")
    if like is not None:
        tensor = moved_like(tensor, like)
    elif tensor.dtype != torch.float64:
        tensor = tensor.float()
    if tensor.numel() == 0:
        raise InputError(f"{name} is empty: its shape is {tuple(tensor.shape)}.")
    in_bins = name in ("counts", "factors", "background")
    cure = "Replace them; factors=0 marks a dead bin." if in_bins else "Replace or remove them."
    if not tensor.detach().sum().isfinite():  # a sum is many times as quick as a look at each
        refuse_where(name, ~tensor.isfinite(), "NaN or infinite", cure)
    return tensor


def as_vector(name: str, value: Any, length: int | None = None, each: str = "") -> Tensor:
    """Return a float64 vector on the CPU. A row or a column will do, as MATLAB saves them.

    With `length`, there must be that many values, one for `each` thing.
    """
    vector = as_tensor(name, value, torch.empty(0, dtype=torch.float64))
    if vector.squeeze().ndim > 1:
        raise InputError(f"{name} must be a list of numbers, not of shape {tuple(vector.shape)}.")
    if length is not None and vector.numel() != length:
        raise InputError(
            f"{name} has {vector.numel()} values, but needs {length}: one for each {each}."
        )
    return vector.flatten()


def as_positive_vector(name: str, value: Any, length: int, each: str) -> Tensor:
    """Return `length` positive values, from that many or from one for all."""
    vector = as_vector(name, value)
    vector = vector.repeat(length) if len(vector) == 1 else as_vector(name, vector, length, each)
    refuse_where(name, vector <= 0, "zero or negative", "It must be positive.")
    return vector


def as_number(name: str, value: Any, unit: str, *, or_zero: bool = False) -> float:
    """Return one positive number."""
    values = as_vector(name, value).unique()
    if len(values) != 1:
        raise InputError(f"{name} must be one number in {unit}, not {len(values)} different ones.")
    return check_positive(name, values.item(), or_zero=or_zero)


def as_length(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return one positive number of mm."""
    return as_number(name, value, "mm", or_zero=or_zero)


def as_sizes(name: str, value: Any, length: int, least: int = 1) -> tuple[int, ...]:
    """Return `length` whole numbers, of at least 1 or at least 0."""
    values = as_vector(name, value)
    if len(values) != length or (values < least).any() or (values != values.round()).any():
        kind = "positive whole numbers" if least else "whole numbers from 0"
        raise InputError(f"{name} must be {length} {kind}, not {values.tolist()}.")
    return tuple(int(each) for each in values)


def as_labels(name: str, value: Any, like: Tensor | None = None) -> Tensor:
    """Return a region map as whole numbers, on the device of `like`."""
    # In float64, since atlases have labels that float32 would round into each other.
    given = value if isinstance(value, Tensor) else _from_array(name, value, wide=True)
    labels = as_tensor(name, given, torch.empty(0, dtype=torch.float64))
    bad = (labels < 0) | (labels != labels.round())
    refuse_where(name, bad, "negative or fractional", "Number the regions from 1.")
    return labels.long().to((given if like is None else like).device)


def as_array(name: str, value: Any, kinds: str = "iuf") -> np.ndarray:
    """Return numbers of NumPy's `kinds` as they are, without a copy."""
    try:
        array = np.asarray(value.cpu() if isinstance(value, Tensor) else value)
    except ValueError:
        raise InputError(f"{name} must be a regular array of numbers.") from None
    if array.dtype.kind not in kinds:
        raise InputError(f"{name} must be numbers, not {str(value)[:60]!r}.")
    return array


def becquerels_per_ml(units: str, calibration: str) -> float:
    """Return the unit of an image that the field `calibration` makes a concentration, in Bq/mL."""
    if (known := str(units).lower().replace("cc", "ml").replace(" ", "")) not in _BQ_PER_ML:
        raise InputError(
            f"With {calibration} the image is an activity concentration, not {units}. Give units "
            "as Bq/mL or kBq/mL, or leave them out."
        )
    return _BQ_PER_ML[known]


def on_grid(name: str, image: Tensor, shapes: list[tuple[int, ...]]) -> Tensor:
    """Return the image in the first of `shapes` that it has, but for axes of size 1."""
    for shape in shapes:
        if list(image.squeeze().shape) == [size for size in shape if size != 1]:
            return image.reshape(shape)
    swapped = sorted(image.shape) == sorted(shapes[0])
    cure = "Its axes look swapped." if swapped else "Resample it, leave it out, or set the grid."
    raise InputError(
        f"{name} has shape {tuple(image.shape)}, but the image has {shapes[0]}. {cure}"
    )


def refuse_where(name: str, bad: Tensor, kind: str, cure: str) -> None:
    """Raise an error that counts the `bad` elements and locates the first, if there are any."""
    if bad.any():
        first = torch.unravel_index(bad.flatten().byte().argmax(), bad.shape)
        where = f", the first at index {tuple(int(each) for each in first)}" if bad.ndim else ""
        raise InputError(f"{name} has {kind} values: {int(bad.sum())}{where}. {cure}")


def _from_array(name: str, value: Any, *, wide: bool = False) -> Tensor:
    array = as_array(name, value, "biufc")
    # A copy, in native byte order. Integers of up to 24 bits are exact in float32.
    wide = wide or (array.dtype.kind == "f" and array.dtype.itemsize >= 8)
    dtype = np.complex128 if array.dtype.kind == "c" else np.float64 if wide else np.float32
    return torch.from_numpy(array.astype(dtype, order="C"))
