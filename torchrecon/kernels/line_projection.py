"""Projection along any lines on the CPU: the image's layout, and the work of each thread."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchrecon.kernels.compiler import as_array, kernel, new_array, run_in_threads
from torchrecon.kernels.line_tracing import RUN, gaussian_series, trace_lines
from torchrecon.kernels.lines import Lines

_series = cache(gaussian_series)


def project(images: Tensor, lines: Lines) -> Tensor:
    """Map `(batch, slices, rows, cols)` to `(batch, lines)`."""
    sources = as_array(images)
    values = new_array((len(sources), len(lines.pairs)), sources)
    for source, row in zip(sources, values, strict=True):
        _trace(lines, source, row, None)
    return torch.from_numpy(values)


def back_project(values: Tensor, lines: Lines) -> Tensor:
    """Map `(batch, lines)` to `(batch, slices, rows, cols)`."""
    rows = as_array(values)
    targets = new_array((len(rows), *lines.shape), rows)
    for row, target in zip(rows, targets, strict=True):
        _trace(lines, None, row, target)
    return torch.from_numpy(targets)


def back_project_ratio(images: Tensor, background: Tensor, smallest: float, lines: Lines) -> Tensor:
    """Back-project `1 / max(projection + background, smallest)`, tracing each line once."""
    sources = as_array(images)
    targets = new_array(sources.shape, sources)
    for source, row, target in zip(sources, background, targets, strict=True):
        _trace(lines, source, as_array(row), target, smallest)
    return torch.from_numpy(targets)


def _trace(
    lines: Lines,
    source: np.ndarray | None,
    values: np.ndarray,
    target: np.ndarray | None,
    smallest: float = 0.0,
) -> None:
    slices, rows, cols = lines.shape
    padded = max(rows, 2), max(cols, 2) | 1, max(slices, 2) | 1
    strides = 1, padded[1] * padded[2], padded[2]
    threads = max(min(torch.get_num_threads(), len(values) // RUN), 1)
    nothing = values[:0]
    turned = nothing
    if source is not None:
        turned = new_array(padded, values)
        run_in_threads(_slices_last, rows, source, turned)
    sums = nothing if target is None else new_array((threads, *padded), values)
    arrays = (*map(as_array, lines[:3]), *lines[3:])

    def work(thread: int, _: int) -> None:
        own = nothing if target is None else sums[thread].ravel()
        series = _series(values.dtype)
        trace_lines(thread, threads, arrays, strides, series, turned.ravel(), values, own, smallest)

    run_in_threads(work, threads)
    if target is not None:
        run_in_threads(_sum_slices_first, rows, sums, target)


@kernel
def _slices_last(first: int, last: int, image: np.ndarray, turned: np.ndarray) -> None:
    for row in range(first, last):
        for z in range(image.shape[0]):
            for col in range(image.shape[2]):
                turned[row, col, z] = image[z, row, col]


@kernel
def _sum_slices_first(first: int, last: int, sums: np.ndarray, image: np.ndarray) -> None:
    for row in range(first, last):
        for turned in sums:
            for z in range(image.shape[0]):
                for col in range(image.shape[2]):
                    image[z, row, col] += turned[row, col, z]
