"""The largest value in each patch, without laying the patches out in memory."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrecon.kernels.compiler import as_array, can_compile, kernel, new_array, run_in_threads
from torchrecon.kernels.lanes import LANES, filled, if_greater, load, maximum, store
from torchrecon.kernels.patches import chunks
from torchrecon.kernels.torch_op import torch_op


def patch_max_reference(table: Tensor, index: Tensor) -> Tensor:
    """Map `(pixels, channels)` to `(patches, channels)`; `index` is `(patches, size)`."""
    return table[index].max(dim=1).values


def patch_max(table: Tensor, index: Tensor) -> Tensor:
    """`patch_max_reference`, as an op. Only the search is, so gradients flow as they do there."""
    return table.gather(0, _pixels(table.detach(), index))


@torch_op(fake=lambda table, index: index.new_empty(index.shape[0], table.shape[1]))
def _pixels(table: Tensor, index: Tensor) -> Tensor:
    channels = table.shape[1]
    if not can_compile(table):
        parts = (index[some] for some in chunks(index, channels))
        found = [part.gather(1, table[part].argmax(1)) for part in parts]
        return torch.cat([index.new_empty(0, channels), *found])
    source = as_array(pad(table, (0, -channels % LANES)) if channels % LANES else table)
    places = new_array((len(index), source.shape[1]), source)
    run_in_threads(_find, len(index), source, as_array(index), places)
    return index.gather(1, torch.from_numpy(places[:, :channels]).long())


@kernel
def _find(first: int, last: int, table: np.ndarray, index: np.ndarray, places: np.ndarray) -> None:
    channels = table.shape[1]
    for patch in range(first, last):
        for lane in range(0, channels, LANES):
            best, place = filled(table, -np.inf), filled(table, 0)
            for k in range(index.shape[1]):
                value = load(table, index[patch, k] * channels + lane)
                best, place = maximum(value, best), if_greater(value, best, k, place)
            store(places, patch * channels + lane, place)
