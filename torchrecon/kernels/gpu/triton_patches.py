"""`kernels.patches` in Triton: a thread keeps one channel of a patch in registers throughout."""

import math

import triton
import triton.language as tl
from torch import Tensor

from torchrecon.kernels import patches
from torchrecon.kernels.gpu.triton_common import add, clamp, launch
from torchrecon.kernels.patches import Bases

# A program is one warp. It has room for this many products of one axis's transform.
_WARP, _PRODUCTS = 32, 2**12


def fused_step(
    dual: Tensor, table: Tensor, step: Tensor, limit: Tensor, index: Tensor, bases: Bases
) -> tuple[Tensor, Tensor]:
    if not _width(index):
        return patches.fused_step_reference(dual, table, step, limit, index, bases)
    new, back = dual.new_empty(dual.shape), table.new_zeros(table.shape)
    _launch(dual, table, step, limit, index, bases, new, back)
    return new, back


def fused_backward(
    to_new: Tensor,
    to_back: Tensor,
    new: Tensor,
    dual: Tensor,
    step: Tensor,
    limit: Tensor,
    index: Tensor,
    bases: Bases,
) -> tuple[Tensor, ...]:
    if not _width(index):
        return patches.fused_backward_reference(
            to_new, to_back, new, dual, step, limit, index, bases
        )
    to_dual, to_table, to_step, to_limit = (
        each.new_zeros(each.shape) for each in (dual, to_back, step, limit)
    )
    of_backward = new, dual, to_step, to_limit
    _launch(to_new, to_back, step, limit, index, bases, to_dual, to_table, of_backward)
    return to_dual, to_table, to_step, to_limit


def _width(index: Tensor) -> int:
    """Return how many patches times channels a program takes; 0 if a patch is too large."""
    rows, cols = map(triton.next_power_of_2, index.shape[1:])
    return min(_PRODUCTS // (rows * cols * max(rows, cols)), _WARP)


def _launch(
    dual: Tensor,
    table: Tensor,
    step: Tensor,
    limit: Tensor,
    index: Tensor,
    bases: Bases,
    new: Tensor,
    back: Tensor,
    of_backward: tuple[Tensor, ...] = (),
) -> None:
    (count, rows, cols), channels, width = index.shape, table.shape[1], _width(index)
    launch(
        _step,
        math.ceil(count * channels / width),
        *(dual, table, step, limit, index, *bases, new, back, *(of_backward or [new] * 4)),
        *(count, channels, rows, cols),
        BACKWARD=bool(of_backward),
        ROWS=triton.next_power_of_2(rows),
        COLS=triton.next_power_of_2(cols),
        WIDTH=width,
        LANES=patches.LANES,
        num_warps=1,
    )


@triton.jit
def _step(
    dual,
    table,
    step,
    limit,
    index,
    rows_basis,
    cols_basis,
    new,
    back,
    saved_new,
    saved_dual,
    to_step,
    to_limit,
    count,
    channels,
    rows: tl.constexpr,
    cols: tl.constexpr,
    BACKWARD: tl.constexpr,
    ROWS: tl.constexpr,
    COLS: tl.constexpr,
    WIDTH: tl.constexpr,
    LANES: tl.constexpr,
):
    """The backward pass has the same form, with gradients as `dual`, `table`, `new` and `back`."""
    item = tl.program_id(0).to(tl.int64) * WIDTH + tl.arange(0, WIDTH)[None, None, :]
    patch, channel = item // channels, item % channels
    row, col = tl.arange(0, ROWS)[:, None, None], tl.arange(0, COLS)[None, :, None]
    cell, exists = row * cols + col, patch < count
    inside = exists & (row < rows) & (col < cols)
    pixel = tl.load(index + patch * rows * cols + cell, inside, 0) * channels + channel
    place = ((channel // LANES * count + patch) * rows * cols + cell) * LANES + channel % LANES

    values = tl.load(table + pixel, inside, 0)
    coefficients = _transform(values, rows_basis, cols_basis, rows, cols, False)
    given, length = tl.load(dual + place, inside, 0), tl.load(step + item, exists, 0)
    bound = tl.load(limit + cell * channels + channel, inside, 0)
    if BACKWARD:
        value, gradient = tl.load(saved_new + place, inside, 0), given + coefficients
        result = tl.where(tl.abs(value) < bound, gradient, 0)
        held = tl.where(value > 0, gradient - result, result - gradient)
        add(to_limit + cell * channels + channel, held, inside)
        along = tl.sum(tl.sum(result * (value - tl.load(saved_dual + place, inside, 0)), 0), 0)
        tl.store(to_step + item, along[None, None, :] / tl.where(length > 0, length, 1), length > 0)
        spread = length * result
    else:
        result = clamp(given + length * coefficients, -bound, bound)
        spread = result
    tl.store(new + place, result, inside)
    add(back + pixel, _transform(spread, rows_basis, cols_basis, rows, cols, True), inside)


@triton.jit
def _transform(patch, rows_basis, cols_basis, rows, cols, TRANSPOSED: tl.constexpr):
    """Return `rows_basis @ patch @ cols_basis^T`. `tl.dot` takes no matrix so small."""
    of_rows = _basis(rows_basis, rows, patch.shape[0], TRANSPOSED)
    patch = tl.sum(of_rows[:, :, None, None] * patch[None, :, :, :], 1)
    of_cols = _basis(cols_basis, cols, patch.shape[1], TRANSPOSED)
    return tl.sum(of_cols[None, :, :, None] * patch[:, None, :, :], 2)


@triton.jit
def _basis(matrix, size, SIZE: tl.constexpr, TRANSPOSED: tl.constexpr):
    row, col = tl.arange(0, SIZE)[:, None], tl.arange(0, SIZE)[None, :]
    entry = col * size + row if TRANSPOSED else row * size + col
    return tl.load(matrix + entry, (row < size) & (col < size), 0)
