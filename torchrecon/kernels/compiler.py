"""How kernels are compiled and run."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function on first use, and keep the machine code on disk where that can be."""
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # neither the package nor the home folder can be written
        return numba.njit(function, nogil=True, error_model="numpy")


def run_in_threads(function: Callable[..., Any], count: int, *arguments: Any) -> list[Any]:
    """Share `range(count)` among calls of `function(first, last, *arguments)`.

    Kernels release the GIL and run on `torch.get_num_threads()` plain threads. So numba starts no
    pool of its own to fight with torch's, and one thread limit holds for both.
    """
    threads = max(min(torch.get_num_threads(), count), 1)
    own, *others = pairwise(count * part // threads for part in range(threads + 1))
    if not others:
        return [function(*own, *arguments)]
    with ThreadPoolExecutor(len(others)) as pool:
        futures = [pool.submit(function, *share, *arguments) for share in others]
        return [function(*own, *arguments), *(future.result() for future in futures)]


def can_compile(tensor: Tensor) -> bool:
    """Tell whether the compiled kernels take this tensor."""
    return tensor.device.type == "cpu" and tensor.dtype in (torch.float32, torch.float64)


def as_array(tensor: Tensor) -> np.ndarray:
    """Return a CPU tensor as a C-contiguous array, without a copy where it is one."""
    return tensor.detach().contiguous().numpy()


def new_array(shape: tuple[int, ...], like: np.ndarray) -> np.ndarray:
    """Return zeros that start on a cache line.

    They come from numpy, which asks for huge pages: a large fresh torch tensor costs more in
    page faults than a kernel spends on filling it.
    """
    size = math.prod(shape)
    room = np.zeros(size + 64, like.dtype)
    start = -room.ctypes.data % 64 // room.itemsize
    return room[start : start + size].reshape(shape)
