"""`kernels.layered_rays` in Triton: a program walks some rays of one view through one block."""

import math

import triton
import triton.language as tl
from torch import Tensor

from torchrecon.kernels.gpu.triton_common import (
    add,
    add_between,
    clamp,
    launch,
    put_away,
    read_between,
    tap,
)
from torchrecon.kernels.layered_rays import Rays, zero_sums

_BLOCK = 8


def ray_sums(blocks: Tensor, mu: Tensor | None, rays: Rays) -> Tensor:
    sums = zero_sums(blocks, rays)
    _launch(blocks, sums, mu, rays, back=False)
    return sums


def spread(sums: Tensor, mu: Tensor | None, rays: Rays, shape: tuple[int, ...]) -> Tensor:
    blocks = sums.new_zeros(shape)
    _launch(blocks, sums, mu, rays, back=True)
    return blocks


def _launch(blocks: Tensor, sums: Tensor, mu: Tensor | None, rays: Rays, back: bool) -> None:
    count, rows, cols, lanes = blocks.shape
    views, offsets, layers = map(len, rays)
    launch(
        _trace,
        count * views * math.ceil(offsets / _BLOCK),
        *(blocks, sums, blocks if mu is None else mu, *rays),
        *(count, rows - 2, cols - 2, views, offsets, layers),
        BACK=back,
        ATTENUATED=mu is not None,
        BLOCK=_BLOCK,
        LANES=lanes,
        LAYERS=triton.next_power_of_2(layers),
    )


@triton.jit
def _trace(
    blocks,
    sums,
    mu,
    views,
    offsets,
    layers,
    block_count,
    rows,
    cols,
    view_count,
    ray_count,
    layer_count,
    BACK: tl.constexpr,
    ATTENUATED: tl.constexpr,
    BLOCK: tl.constexpr,
    LANES: tl.constexpr,
    LAYERS: tl.constexpr,
):
    groups, program = tl.cdiv(ray_count, BLOCK), tl.program_id(0).to(tl.int64)
    block, view = program // groups // view_count, program // groups % view_count
    ray = program % groups * BLOCK + tl.arange(0, BLOCK)[:, None]
    lane, exists = tl.arange(0, LANES)[None, :], ray < ray_count
    by_rows, radius = tl.load(views + 4 * view) > 0, tl.load(views + 4 * view + 3)
    major, minor = tl.load(views + 4 * view + 1), tl.load(views + 4 * view + 2)
    offset = tl.load(offsets + ray, exists, 0) * tl.where(by_rows, 1, -1)
    steps, width = tl.where(by_rows, rows, cols), tl.where(by_rows, cols, rows)
    ahead, aside = tl.where(by_rows, cols + 2, 1), tl.where(by_rows, 1, cols + 2)
    origin = (block * (rows + 2) * (cols + 2) + cols + 3) * LANES + lane

    gap = tl.arange(0, LAYERS)[None, :]
    is_gap = gap < layer_count - 1
    near = tl.load(layers + gap, is_gap, 0)
    slope = tl.where(is_gap, 1 / (tl.load(layers + gap + 1, is_gap, 1) - near), 0)

    own = sums + ((ray * view_count + view) * block_count + block) * LANES + lane
    stride = ray_count * view_count * block_count * LANES
    lower = tl.zeros((BLOCK, LANES), offset.dtype)
    held, upper, passed = tl.zeros((BLOCK, 1), tl.int32), lower, lower + 1
    step = 0
    while step < steps:
        line = tl.where(major > 0, step, steps - 1 - step)
        along = line - (steps - 1) * 0.5
        across = (offset + minor * along) / major
        distance = radius + major * along + minor * across
        layer = tl.sum(clamp((distance - near) * slope, 0, 1), 1)[:, None]
        cell, to_left = tap(across + (width - 1) * 0.5, width, 0)
        _, to_right = tap(across + (width - 1) * 0.5, width, 1)
        left = origin + (line * ahead + cell * aside) * LANES
        right = left + aside * LANES
        has_left, has_right = exists & (to_left > 0), exists & (to_right > 0)

        weight = passed / tl.abs(major)
        if ATTENUATED:
            depth = to_left * tl.load(mu + left, has_left, 0)
            depth = (depth + to_right * tl.load(mu + right, has_right, 0)) / tl.abs(major)
            half = 1 / (1 + depth * (0.5 + 0.125 * depth))
            weight, passed = weight * half, passed * half * half
        if BACK:
            value = weight * read_between(own, stride, layer_count, layer, exists)
            add(blocks + left, to_left * value, has_left)
            add(blocks + right, to_right * value, has_right)
        else:
            value = to_left * tl.load(blocks + left, has_left, 0)
            value = weight * (value + to_right * tl.load(blocks + right, has_right, 0))
            held, lower, upper = add_between(
                own, stride, layer_count, layer, exists, value, held, lower, upper
            )
        step += 1
    if not BACK:
        put_away(own, stride, layer_count, exists, held, lower, upper)
