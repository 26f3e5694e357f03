"""Projection along any lines: the op, and the CPU's layout of the image and share of a thread."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.kernels.compiler import as_array, can_compile, kernel, new_array, run_in_threads
from torchrecon.kernels.gpu.catalog import LINES
from torchrecon.kernels.lane_rows import SQUARE, transpose_square
from torchrecon.kernels.line_plans import MARGIN
from torchrecon.kernels.line_tracing import RUN, gaussian_series, trace_lines
from torchrecon.kernels.lines import (
    Lines,
    back_project_ratio_reference,
    back_project_reference,
    most_steps,
    project_reference,
)
from torchrecon.kernels.torch_op import torch_op


def project(images: Tensor, lines: Lines) -> Tensor:
    """Map `(batch, slices, rows, cols)` to `(batch, lines)`."""
    return _trace(images, None, 0.0, *lines)


def back_project(values: Tensor, lines: Lines) -> Tensor:
    """Map `(batch, lines)` to `(batch, slices, rows, cols)`."""
    return _trace(None, values, 0.0, *lines)


def back_project_ratio(images: Tensor, background: Tensor, smallest: float, lines: Lines) -> Tensor:
    """Back-project `1 / max(projection + background, smallest)`, tracing each line once."""
    return _trace(images, background, smallest, *lines)


def padded_shape(shape: Sequence[int]) -> tuple[int, int, int]:
    """Return the `(rows, cols, slices)` in which the kernel holds an image of this shape."""
    slices, rows, cols = (size + 2 * MARGIN for size in shape)
    return rows, cols | 1, slices | 1  # odd strides spread a line over all sets of the cache


def _empty_result(images: Any, values: Tensor | None, _: float, *fields: Any) -> Tensor:
    lines = Lines(*fields)
    if values is None:
        return images.new_empty(images.shape[0], lines.pairs.shape[0])
    return values.new_empty(values.shape[0], *lines.shape)


@torch_op(fake=_empty_result)
def _trace(
    images: Tensor | None,
    values: Tensor | None,
    smallest: float,
    points: Tensor,
    pairs: Tensor,
    tof: Tensor,
    sigma: float,
    shape: Sequence[int],
    voxel: Sequence[float],
    corner: Sequence[float],
) -> Tensor:
    lines = Lines(points, pairs, tof, sigma, tuple(shape), tuple(voxel), tuple(corner))
    if not all(can_compile(each) for each in (images, values) if each is not None):
        return _trace_off_the_cpu(images, values, smallest, lines)
    sources: Any = None if images is None else as_array(images)
    if values is None:
        results = new_array((len(sources), len(pairs)), sources)
        for source, row in zip(sources, results, strict=True):
            _trace_one(lines, source, row, None, smallest)
    else:
        rows = as_array(values)
        results = np.empty((len(rows), *shape), rows.dtype)
        for item, (row, target) in enumerate(zip(rows, results, strict=True)):
            _trace_one(lines, None if sources is None else sources[item], row, target, smallest)
    return torch.from_numpy(results)


def _trace_off_the_cpu(images: Any, values: Any, smallest: float, lines: Lines) -> Tensor:
    if values is None:
        return LINES.run(project_reference, images, lines)
    if images is None:
        return LINES.run(back_project_reference, values, lines)
    return LINES.run(back_project_ratio_reference, images, values, smallest, lines)


def _trace_one(
    lines: Lines,
    source: np.ndarray | None,
    values: np.ndarray,
    target: np.ndarray | None,
    smallest: float,
) -> None:
    padded, nothing = padded_shape(lines.shape), values[:0]
    strides = 1, padded[1] * padded[2], padded[2]
    threads = min(torch.get_num_threads(), len(values) // RUN)
    if target is not None:  # each thread sums into an image of its own, and must be worth it
        threads = min(threads, 2 * len(values) * most_steps(lines) // math.prod(padded))
    threads = max(threads, 1)
    setting = threads, lines.for_kernels(), strides, gaussian_series(values.dtype)

    turned = nothing
    if source is not None:
        turned = new_array(padded, values)
        run_in_threads(_turn, lines.shape[1], source, turned, False)

    def trace(thread: int, _: int) -> np.ndarray:
        own = nothing if target is None else new_array(padded, values)
        trace_lines(thread, *setting, turned.ravel(), values, own.ravel(), smallest)
        return own

    total, *others = run_in_threads(trace, threads)

    def collect(first: int, last: int) -> None:
        rows = slice(first + MARGIN, last + MARGIN)
        for other in others:
            total[rows] += other[rows]
        _turn(first, last, target, total, True)

    if target is not None:
        run_in_threads(collect, lines.shape[1])


@kernel
def _turn(first: int, last: int, image: np.ndarray, turned: np.ndarray, back: bool) -> None:
    """Copy these rows of an image into the padded layout, or back from it."""
    slices, rows, cols = image.shape
    _, width, depth = turned.shape
    for row in range(first, last):
        if min(slices, cols) < SQUARE:
            for z, col in np.ndindex(slices, cols):
                if back:
                    image[z, row, col] = turned[row + MARGIN, col + MARGIN, z + MARGIN]
                else:
                    turned[row + MARGIN, col + MARGIN, z + MARGIN] = image[z, row, col]
            continue
        for slab in range(0, slices, SQUARE):
            for strip in range(0, cols, SQUARE):
                z, col = (
                    min(slab, slices - SQUARE),
                    min(strip, cols - SQUARE),
                )  # the last ones overlap
                plain = (z * rows + row) * cols + col
                padded = ((row + MARGIN) * width + col + MARGIN) * depth + z + MARGIN
                if back:
                    transpose_square(turned, padded, depth, image, plain, rows * cols)
                else:
                    transpose_square(image, plain, rows * cols, turned, padded, depth)
