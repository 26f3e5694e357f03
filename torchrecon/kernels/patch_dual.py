"""The dual step of a patch transform, in one pass over each patch.

Extract, transform, add to the dual, clip, invert and accumulate would each be a trip through
memory. Fused, a patch stays in the first-level cache from start to end. `patches` has the shapes,
and what is computed.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.kernels import patches
from torchrecon.kernels.compiler import as_array, can_compile, kernel, new_array, run_in_threads
from torchrecon.kernels.gpu.catalog import PATCHES
from torchrecon.kernels.lanes import (
    LANES,
    filled,
    if_greater,
    load,
    magnitude,
    maximum,
    scratch,
    store,
    transform_line,
)
from torchrecon.kernels.modes import is_tracked
from torchrecon.kernels.patches import Bases
from torchrecon.kernels.torch_op import torch_op


def dual_step_reference(
    dual: Tensor, table: Tensor, step: Tensor, limit: Tensor, index: Tensor, bases: Bases
) -> tuple[Tensor, Tensor]:
    """Return `new = clip(dual + step * analyse(table), -limit, limit)` and `synthesise(new)`."""
    new = patches.ascend(dual, table, step, limit, index, bases)
    return new, patches.synthesise(new, index, bases, len(table))


def dual_step(
    dual: Tensor, table: Tensor, step: Tensor, limit: Tensor, index: Tensor, bases: Bases
) -> tuple[Tensor, Tensor]:
    """`dual_step_reference`, fused unless the bases are being learned."""
    if is_tracked(*bases):
        return dual_step_reference(dual, table, step, limit, index, bases)
    return _fused(dual, table, step, limit, index, *bases)


def weighted_sum(table: Tensor, limit: Tensor, index: Tensor, bases: Bases) -> Tensor:
    """Return `sum(limit * |analyse(table)|)`, fused unless it needs a gradient."""
    if is_tracked(table, limit, *bases):
        return patches.magnitude(table, limit, index, bases)
    return _total(table, limit, index, *bases)


def _empty(*tensors: Tensor) -> tuple[Tensor, ...]:
    return tuple(each.new_empty(each.shape) for each in tensors)


@torch_op(fake=lambda dual, table, *_: _empty(dual, table))
def _fused(
    dual: Tensor,
    table: Tensor,
    step: Tensor,
    limit: Tensor,
    index: Tensor,
    rows: Tensor,
    cols: Tensor,
) -> tuple[Tensor, Tensor]:
    if not can_compile(table):
        inputs = dual, table, step, limit, index, (rows, cols)
        return PATCHES.run(patches.fused_step_reference, *inputs)
    arrays = [as_array(each) for each in (dual, table, step, limit)]
    new, back = (new_array(each.shape, each) for each in arrays[:2])
    run_in_threads(_step, len(dual), _patching(index, rows, cols), *arrays, new, back)
    return torch.from_numpy(new), torch.from_numpy(back)


@torch_op(
    fake=lambda to_new, to_back, new, dual, step, limit, *_: _empty(dual, to_back, step, limit)
)
def _fused_backward(
    to_new: Tensor,
    to_back: Tensor,
    new: Tensor,
    dual: Tensor,
    step: Tensor,
    limit: Tensor,
    index: Tensor,
    rows: Tensor,
    cols: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    if not can_compile(new):
        inputs = to_new, to_back, new, dual, step, limit, index, (rows, cols)
        return PATCHES.run(patches.fused_backward_reference, *inputs)
    saved = tuple(map(as_array, (new, dual, step, limit)))
    out = tuple(new_array(each.shape, saved[0]) for each in (dual, to_back, step, limit))
    arguments = _patching(index, rows, cols), saved, as_array(to_new), as_array(to_back), out
    run_in_threads(_step_backward, len(dual), *arguments)
    to_dual, to_table, to_step, to_limit = map(torch.from_numpy, out)
    return to_dual, to_table, to_step, to_limit


_fused.register_autograd(
    lambda ctx, *to_outputs: (*_fused_backward(*to_outputs, *ctx.saved_tensors), None, None, None),
    lambda ctx, inputs, output: ctx.save_for_backward(output[0], inputs[0], *inputs[2:]),
)


@torch_op(fake=lambda table, *_: table.new_empty(()))
def _total(table: Tensor, limit: Tensor, index: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    if not can_compile(table):
        chunks = patches.chunks(index, table.shape[1])
        parts = (patches.magnitude(table, limit, index[some], (rows, cols)) for some in chunks)
        return sum(parts, table.new_zeros(()))
    source, patching = as_array(table), _patching(index, rows, cols)
    sums = new_array((len(index), table.shape[1]), source)
    run_in_threads(_sum, table.shape[1] // LANES, patching, source, as_array(limit), sums)
    return torch.from_numpy(sums).sum()


def _patching(index: Tensor, *bases: Tensor) -> tuple[Any, ...]:
    arrays = tuple(map(as_array, bases))
    transposed = tuple(basis.T.copy() for basis in arrays)
    sizes = tuple((0,) * size for size in index.shape[1:])
    return as_array(index).reshape(len(index), -1), arrays, transposed, sizes


@kernel
def _step(
    first: int,
    last: int,
    patching: Any,
    dual: np.ndarray,
    table: np.ndarray,
    step: np.ndarray,
    limit: np.ndarray,
    new: np.ndarray,
    back: np.ndarray,
) -> None:
    count, channels, size = len(step), table.shape[1], patching[0].shape[1]
    work = scratch(table, size)
    for block in range(first, last):
        lane = block * LANES
        for patch in range(count):
            _analyse(work, patching, patch, table, lane)
            length = load(step, patch * channels + lane)
            for k in range(size):
                at = ((block * count + patch) * size + k) * LANES
                bound = load(limit, k * channels + lane)
                moved = maximum(load(dual, at) + length * load(work, k * LANES), 0 - bound)
                clipped = if_greater(moved, bound, bound, moved)
                store(new, at, clipped)
                store(work, k * LANES, clipped)
            _synthesise(work, patching, patch, back, lane)


@kernel
def _step_backward(
    first: int, last: int, patching: Any, saved: Any, to_new: Any, to_back: Any, out: Any
) -> None:
    new, dual, step, limit = saved
    to_dual, to_table, to_step, to_limit = out
    count, channels, size = len(step), to_back.shape[1], patching[0].shape[1]
    work = scratch(new, size)
    for block in range(first, last):
        lane = block * LANES
        for patch in range(count):
            _analyse(work, patching, patch, to_back, lane)
            length, along = load(step, patch * channels + lane), filled(new, 0)
            for k in range(size):
                at, place = ((block * count + patch) * size + k) * LANES, k * channels + lane
                value, gradient = load(new, at), load(to_new, at) + load(work, k * LANES)
                free = if_greater(load(limit, place), magnitude(value), gradient, 0)
                held = if_greater(value, 0, gradient - free, free - gradient)
                store(to_limit, place, load(to_limit, place) + held)
                store(to_dual, at, free)
                store(work, k * LANES, length * free)
                along += free * (value - load(dual, at))  # unclipped, this is step * coefficient
            store(to_step, patch * channels + lane, if_greater(length, 0, along / length, 0))
            _synthesise(work, patching, patch, to_table, lane)


@kernel
def _sum(first: int, last: int, patching: Any, table: Any, limit: Any, sums: np.ndarray) -> None:
    channels, size = table.shape[1], patching[0].shape[1]
    work = scratch(table, size)
    for lane in range(first * LANES, last * LANES, LANES):
        for patch in range(len(sums)):
            _analyse(work, patching, patch, table, lane)
            total = filled(table, 0)
            for k in range(size):
                total += load(limit, k * channels + lane) * magnitude(load(work, k * LANES))
            store(sums, patch * channels + lane, total)


@kernel
def _analyse(work: np.ndarray, patching: Any, patch: int, table: np.ndarray, lane: int) -> None:
    index, bases, _, sizes = patching
    for k in range(index.shape[1]):
        store(work, k * LANES, load(table, index[patch, k] * table.shape[1] + lane))
    _transform(work, bases, sizes)


@kernel
def _synthesise(work: np.ndarray, patching: Any, patch: int, table: np.ndarray, lane: int) -> None:
    index, _, transposed_bases, sizes = patching
    _transform(work, transposed_bases, sizes)
    for k in range(index.shape[1]):
        pixel = index[patch, k] * table.shape[1] + lane
        store(table, pixel, load(table, pixel) + load(work, k * LANES))


@kernel
def _transform(work: np.ndarray, bases: Any, sizes: Any) -> None:
    """Replace the patch in `work` by `bases[0] @ patch @ bases[1]^T`."""
    rows, cols = sizes
    for row in range(len(rows)):
        transform_line(work, row * len(cols) * LANES, LANES, bases[1], cols)
    for col in range(len(cols)):
        transform_line(work, col * LANES, len(cols) * LANES, bases[0], rows)
