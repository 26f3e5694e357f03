"""Attenuated ray sums of a camera, kept apart by their distance from it, in plain torch.

A ray crosses the image row by row or column by column, towards greater depth, and interpolates
linearly as in Joseph's method. Each sample is dimmed by what lies in front of it, and shared
between the two layers whose distances enclose its own. All lengths are in pixels.

A volume is `(rows, cols, width)`, with slices last, and is traced in blocks of that last axis.
The sums are `(layers, rays, views, width of all blocks)`.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrecon.kernels.devices import runs_of
from torchrecon.kernels.lanes import LANES
from torchrecon.kernels.sheets import linear_taps

_SAMPLES_AT_ONCE = 2**22


class Rays(NamedTuple):
    """The rays of some views. On the CPU the tables are float64."""

    views: Tensor  # from `view_table`
    offsets: Tensor  # each ray's `t`
    layers: Tensor  # each layer's distance


def view_table(angles: Tensor, radii: Tensor) -> Tensor:
    """Return `(views, 4)`: whether rays go by rows, their major and minor cosine, and the radius.

    The first is settled here, in float64, so that all devices agree at 45 degrees.
    """
    cosines = ((math.cos(angle), math.sin(angle)) for angle in angles.tolist())
    rows = [(1, cos, sin) if abs(cos) >= abs(sin) else (0, sin, cos) for cos, sin in cosines]
    return torch.column_stack([torch.tensor(rows, dtype=torch.float64), radii])


def to_blocks(volume: Tensor, lanes: int = LANES) -> Tensor:
    """Return a volume as `(blocks, rows + 2, cols + 2, lanes)`, padded with zeros."""
    padded = pad(volume, (0, -volume.shape[-1] % lanes, 1, 1, 1, 1))
    return padded.unflatten(-1, (-1, lanes)).movedim(2, 0).contiguous()


def from_blocks(blocks: Tensor, width: int) -> Tensor:
    """Undo `to_blocks`."""
    return blocks[:, 1:-1, 1:-1].movedim(0, 2).flatten(2)[..., :width]


def zero_sums(blocks: Tensor, rays: Rays) -> Tensor:
    """Return zeros in the shape of the sums."""
    views, offsets, layers = (each.shape[0] for each in rays)
    return blocks.new_zeros(layers, offsets, views, blocks.shape[0] * blocks.shape[3])


def ray_sums_reference(blocks: Tensor, mu: Tensor | None, rays: Rays) -> Tensor:
    """Return the sums. `mu` is the attenuation of a pixel, in the same blocks."""
    sums = []
    for group in runs_of(len(blocks), _at_once(blocks.shape, rays)):
        table = blocks[group].flatten(1, 2)
        parts = [
            torch.einsum("vrsl,bvrsw->lrvbw", shares, (table[:, pixels] * taps).sum(1))
            for _, pixels, taps, shares in _samples(rays, blocks[group], mu, group)
        ]
        sums.append(torch.cat(parts, 2).flatten(3))
    return torch.cat(sums, 3)


def spread_reference(sums: Tensor, mu: Tensor | None, rays: Rays, shape: tuple[int, ...]) -> Tensor:
    """Return the adjoint of `ray_sums_reference`, as blocks of this shape."""
    blocks = []
    for group in runs_of(shape[0], _at_once(shape, rays)):
        own = sums.unflatten(3, (-1, shape[3]))[..., group, :]
        zeros = sums.new_zeros(own.shape[3], *shape[1:])
        table = zeros.flatten(1, 2)
        for views, pixels, taps, shares in _samples(rays, zeros, mu, group):
            samples = torch.einsum("vrsl,lrvbw->bvrsw", shares, own[:, :, views])
            table = table.index_add(1, pixels.flatten(), (samples[:, None] * taps).flatten(1, 4))
        blocks.append(table)
    return torch.cat(blocks).view(shape)


def _at_once(shape: tuple[int, ...], rays: Rays) -> int:
    """Return how many blocks times views are sampled at a time."""
    return _SAMPLES_AT_ONCE // (len(rays.offsets) * max(shape[1:3]) * shape[3])


def _samples(
    rays: Rays, blocks: Tensor, mu: Tensor | None, group: slice
) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
    """Yield some views, each sample's two pixels, their weights, and its share in each layer."""
    for views in runs_of(len(rays.views), _at_once(blocks.shape, rays) // len(blocks)):
        pixels, taps, shares = _samples_in_air(rays, views, *(n - 2 for n in blocks.shape[1:3]))
        taps = taps[..., None].to(blocks.dtype)
        if mu is not None:
            half = _half_step((mu[group].flatten(1, 2)[:, pixels] * taps).sum(1, keepdim=True))
            taps = taps * ((half * half).cumprod(-2) / half)
        yield views, pixels, taps, shares.to(blocks.dtype)


def _samples_in_air(rays: Rays, views: slice, rows: int, cols: int) -> tuple[Tensor, ...]:
    """Return pixels and weights, `(2, views, rays, steps)`, and `(views, rays, steps, layers)`."""
    axis, major, minor, radius = rays.views[views].T[..., None, None]
    by_rows, step = axis > 0, torch.arange(max(rows, cols), device=axis.device)
    steps, width = torch.where(by_rows, rows, cols), torch.where(by_rows, cols, rows)
    inside = step < steps
    line = torch.where(major > 0, step, steps - 1 - step) * inside
    along = line - (steps - 1).to(axis.dtype) / 2
    across = (rays.offsets[:, None] * (2 * axis - 1) + minor * along) / major
    crossing = across + (width - 1).to(axis.dtype) / 2
    cells, taps = map(torch.stack, zip(*linear_taps(crossing, width), strict=True))
    pixels = torch.where(by_rows, line * (cols + 2) + cells, cells * (cols + 2) + line) + cols + 3

    distance = (radius + major * along + minor * across)[..., None]
    layer = ((distance - rays.layers[:-1]) / rays.layers.diff()).clamp(0, 1).sum(-1, keepdim=True)
    shares = 1 - (layer - torch.arange(len(rays.layers), device=axis.device)).abs()
    return pixels, taps * inside / major.abs(), shares.clamp_min(0)


def _half_step(depth: Tensor) -> Tensor:
    """Return `exp(-depth / 2)` to second order, in a form that stays between 0 and 1."""
    return 1 / (1 + depth * (0.5 + 0.125 * depth))
