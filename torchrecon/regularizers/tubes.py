"""Transforms along time. They commute with cutting patches in space, so they are done first.

A series becomes a table, `(pixels, channels)`, whose channels are the slices and the temporal
coefficients. Gathering its rows then gives every patch of every channel at once.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.kernels.devices import exact_dtype
from torchrecon.kernels.modes import full_precision


def series_shape(image: Tensor) -> tuple[int, int, int, int]:
    """Return `(frames, slices, rows, cols)` for an image that may lack the first two."""
    if not 2 <= image.ndim <= 4:
        raise InputError(f"An image is (frames, [slices,] rows, cols), not {tuple(image.shape)}.")
    frames, slices = (*image.shape[:-2], 1, 1)[:2]
    return frames, slices, image.shape[-2], image.shape[-1]


@full_precision
def to_table(image: Tensor, transform: Tensor) -> Tensor:
    """Apply `(coefficients, frames)` along time, and return `(pixels, slices, coefficients)`."""
    frames, slices, rows, cols = series_shape(image)
    table = image.reshape(frames, -1).T @ transform.T
    return table.view(slices, rows * cols, -1).transpose(0, 1)


@full_precision
def from_table(table: Tensor, transform: Tensor, shape: Sequence[int]) -> Tensor:
    """Return the adjoint of `to_table`, as an image of this shape."""
    return (transform.T @ table.transpose(0, 1).flatten(0, 1).T).view(*shape)


def half_spectrum(length: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the unitary Fourier transform of real input as a real, orthogonal map.

    The first tensor is `(frequencies, parts, length)`. A frequency that stands for its conjugate
    too is scaled by the root of 2; the second tensor is that scale. It is also the frequency's
    weight in the tensor nuclear norm. One sample has no imaginary part.
    """
    identity = torch.eye(length, dtype=exact_dtype(like), device=like.device)
    spectrum = torch.fft.rfft(identity, dim=0, norm="ortho")
    weights = identity.new_ones(len(spectrum))
    weights[1 : (length + 1) // 2] = math.sqrt(2)
    parts = torch.view_as_real(weights[:, None] * spectrum).transpose(1, 2)
    return parts[:, : min(length, 2)].to(like), weights.to(like)
