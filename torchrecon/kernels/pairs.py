"""The slope and curvature of the relative difference prior, for the pairs of one direction."""

import numpy as np
from torch import Tensor

from torchrecon.kernels.compiler import as_array, kernel, run_in_threads
from torchrecon.kernels.torch_op import torch_op

_RUN = 1024


@torch_op(fake=lambda *_: None, mutates=["gradient", "curvature"])
def add_pairs(
    gradient: Tensor, curvature: Tensor, image: Tensor, weights: Tensor, shift: int, gamma: float
) -> None:
    """Add the terms of the voxels `j` and `j + shift` to contiguous `(frames, voxels)`.

    `image` is positive. `weights` has one value for each `j`, which is 0 where they are no pair.
    """
    values = as_array(image)
    arguments = gradient.numpy(), curvature.numpy(), values, as_array(weights), shift
    run_in_threads(_add, len(image), *arguments, values.dtype.type(gamma))


@kernel
def _add(
    first: int,
    last: int,
    gradient: np.ndarray,
    curvature: np.ndarray,
    image: np.ndarray,
    weights: np.ndarray,
    shift: int,
    gamma: float,
) -> None:
    # A run's terms are worked out apart from the sums, which overlap and would not vectorise.
    here, there, bend = [np.empty(_RUN, image.dtype) for _ in range(3)]
    pairs = image.shape[1] - shift
    for frame in range(first, last):
        for start in range(0, pairs, _RUN):
            one, other, weight = (
                image[frame, start:],
                image[frame, start + shift :],
                weights[start:],
            )
            count = min(_RUN, pairs - start)
            for j in range(count):
                difference = one[j] - other[j]
                denominator = one[j] + other[j] + gamma * abs(difference)
                ratio = difference / denominator
                weighted = weight[j] * ratio
                apart = weighted + weighted - gamma * abs(ratio) * weighted
                here[j], there[j] = apart - weighted * ratio, -apart - weighted * ratio
                bend[j] = weight[j] / denominator
            _accumulate(gradient[frame, start:], here, count)
            _accumulate(gradient[frame, start + shift :], there, count)
            _accumulate(curvature[frame, start:], bend, count)
            _accumulate(curvature[frame, start + shift :], bend, count)


@kernel
def _accumulate(sums: np.ndarray, terms: np.ndarray, count: int) -> None:
    for j in range(count):
        sums[j] += terms[j]
