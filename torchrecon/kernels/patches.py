"""The dual step of a patch transform, in plain torch. The shapes are:

table   (pixels, channels), with channels in whole blocks of lanes
index   (patches, rows, cols): the pixels of each patch
dual    (blocks, patches, rows, cols, lanes)
step    (patches, channels)
limit   (rows, cols, channels)
"""

import torch
from torch import Tensor

from torchrecon.kernels.devices import runs_of
from torchrecon.kernels.lanes import LANES
from torchrecon.kernels.modes import full_precision

Bases = tuple[Tensor, Tensor]

_COEFFICIENTS_AT_ONCE = 2**21


@full_precision
def analyse(table: Tensor, index: Tensor, bases: Bases) -> Tensor:
    """Return `rows_basis @ patch @ cols_basis^T` for each patch, in the layout of the dual."""
    patches = by_block(table)[:, index]
    return torch.einsum("ur,vc,bprcl->bpuvl", *bases, patches)


@full_precision
def synthesise(dual: Tensor, index: Tensor, bases: Bases, pixels: int) -> Tensor:
    """Return the adjoint of `analyse`."""
    patches = _inverse(dual, bases)
    return patches.new_zeros(pixels, patches.shape[1]).index_add(0, index.flatten(), patches)


def by_block(channels: Tensor) -> Tensor:
    """Turn `(..., channels)` into `(blocks, ..., lanes)`."""
    return channels.unflatten(-1, (-1, LANES)).movedim(-2, 0)


def ascend(
    dual: Tensor, table: Tensor, step: Tensor, limit: Tensor, index: Tensor, bases: Bases
) -> Tensor:
    """Return `clip(dual + step * analyse(table), -limit, limit)`."""
    step, limit = by_block(step), by_block(limit)
    moved = torch.addcmul(dual, step[:, :, None, None], analyse(table, index, bases))
    return torch.where(moved.abs() < limit[:, None], moved, limit[:, None] * moved.sign())


def magnitude(table: Tensor, limit: Tensor, index: Tensor, bases: Bases) -> Tensor:
    """Return `sum(limit * |analyse(table)|)`."""
    return (by_block(limit)[:, None] * analyse(table, index, bases).abs()).sum()


def chunks(index: Tensor, channels: int) -> list[slice]:
    """Return runs of patches that are few enough to be laid out in memory."""
    return runs_of(len(index), _COEFFICIENTS_AT_ONCE // (index.shape[1:].numel() * channels))


def fused_step_reference(
    dual: Tensor, table: Tensor, step: Tensor, limit: Tensor, index: Tensor, bases: Bases
) -> tuple[Tensor, Tensor]:
    """Return `new = ascend(...)` and `synthesise(new)`, some patches at a time."""
    new, back = dual.new_empty(dual.shape), table.new_zeros(table.shape)
    for some in chunks(index, table.shape[1]):
        new[:, some] = ascend(dual[:, some], table, step[some], limit, index[some], bases)
        back.index_add_(0, index[some].flatten(), _inverse(new[:, some], bases))
    return new, back


def fused_backward_reference(
    to_new: Tensor,
    to_back: Tensor,
    new: Tensor,
    dual: Tensor,
    step: Tensor,
    limit: Tensor,
    index: Tensor,
    bases: Bases,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the gradients of that step's `dual`, `table`, `step` and `limit`."""
    to_dual, to_table, to_step, to_limit = (
        each.new_zeros(each.shape) for each in (dual, to_back, step, limit)
    )
    for some in chunks(index, to_back.shape[1]):
        value, length = new[:, some], by_block(step[some])
        gradient = analyse(to_back, index[some], bases).add_(to_new[:, some])
        free = to_dual[:, some] = gradient * (value.abs() < by_block(limit)[:, None])
        held = gradient.sub_(free)
        by_block(to_limit).add_(torch.where(value > 0, held, -held).sum(1))
        along = (free * (value - dual[:, some])).sum((2, 3))  # unclipped, step * coefficient
        by_block(to_step[some]).copy_(torch.where(length > 0, along / length, 0))
        patches = _inverse(free.mul_(length[:, :, None, None]), bases)
        to_table.index_add_(0, index[some].flatten(), patches)
    return to_dual, to_table, to_step, to_limit


def _inverse(dual: Tensor, bases: Bases) -> Tensor:
    """Return the patches that have these coefficients, as rows of a table."""
    return torch.einsum("ur,vc,bpuvl->prcbl", *bases, dual).reshape(dual.shape[1:4].numel(), -1)
