"""Attenuated ray sums of one camera view, kept apart by their distance from the camera.

A ray crosses the image row by row or column by column, towards greater depth, and interpolates
linearly as in Joseph's method. Each sample is dimmed by what lies in front of it, and shared
between the two layers whose distances enclose its own. All lengths are in pixels.

A volume is `(rows, cols, width)`, with slices last; the sums are `(layers, rays, views, width)`.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrecon.kernels.compiler import as_array, kernel, run_in_threads
from torchrecon.kernels.lanes import LANES, filled, load, store
from torchrecon.kernels.modes import build_constant
from torchrecon.kernels.torch_op import torch_op


class Rays(NamedTuple):
    """Float64 vectors: each view's angle and radius, each ray's `t`, each layer's distance."""

    angles: Tensor
    radii: Tensor
    offsets: Tensor
    layers: Tensor


def ray_sums_reference(volume: Tensor, mu: Tensor | None, rays: Rays) -> Tensor:
    """Return the sums in plain torch. `mu` is attenuation a pixel, shaped like the volume."""
    views = []
    for view in range(len(rays.angles)):
        pixels, taps, shares = _samples(rays, view, volume.shape[:2], volume, mu)
        samples = (volume.flatten(0, 1)[pixels] * taps).sum(0)
        views.append(torch.einsum("rsl,rsw->lrw", shares, samples))
    return torch.stack(views, dim=2)


def spread_reference(sums: Tensor, mu: Tensor | None, rays: Rays, shape: tuple[int, ...]) -> Tensor:
    """Return the adjoint of `ray_sums_reference`, for an image of `(rows, cols)`."""
    volume = sums.new_zeros(math.prod(shape), sums.shape[-1])
    for view in range(len(rays.angles)):
        pixels, taps, shares = _samples(rays, view, shape, sums, mu)
        samples = torch.einsum("rsl,lrw->rsw", shares, sums[:, :, view])
        volume = volume.index_add(0, pixels.flatten(), (samples * taps).flatten(0, 2))
    return volume.unflatten(0, shape)


def _samples(
    rays: Rays, view: int, shape: tuple[int, ...], like: Tensor, mu: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each sample's two pixels, their attenuated weights, and its share in each layer."""
    pixels, taps, shares = build_constant(lambda: _samples_in_air(rays, view, shape))
    pixels, taps = pixels.to(like.device), taps[..., None].to(like)
    if mu is not None:
        half = _half_step((mu.flatten(0, 1)[pixels] * taps).sum(0))
        taps = taps * (half * half).cumprod(1) / half
    return pixels, taps, shares.to(like)


def _samples_in_air(rays: Rays, view: int, shape: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor]:
    cos, sin = math.cos(rays.angles[view]), math.sin(rays.angles[view])
    by_rows = abs(cos) >= abs(sin)
    steps, width = shape if by_rows else shape[::-1]
    major, minor = (cos, sin) if by_rows else (sin, cos)
    line = torch.arange(steps) if major > 0 else torch.arange(steps).flip(0)
    along = line.double() - (steps - 1) / 2
    across = ((1 if by_rows else -1) * rays.offsets[:, None] + minor * along) / major
    distance = rays.radii[view] + major * along + minor * across
    crossing = across + (width - 1) / 2
    cells = torch.stack([crossing.floor(), crossing.floor() + 1])
    taps = (1 - (crossing - cells).abs()) * (cells >= 0) * (cells < width) / abs(major)
    cells = cells.clamp(0, width - 1).long()
    pixels = line * width + cells if by_rows else cells * steps + line
    hats = np.eye(len(rays.layers))
    shares = np.stack([np.interp(distance.numpy(), rays.layers.numpy(), hat) for hat in hats], -1)
    return pixels, taps, torch.from_numpy(shares)


def _half_step(depth: Tensor) -> Tensor:
    """Return `exp(-depth / 2)` to second order, in a form that stays between 0 and 1."""
    return 1 / (1 + depth * (0.5 + 0.125 * depth))


def to_blocks(volume: Tensor) -> Tensor:
    """Return a volume as the kernels take it: `(blocks, rows + 2, cols + 2, 16)`, zero-padded."""
    padded = pad(volume, (0, -volume.shape[-1] % LANES, 1, 1, 1, 1))
    return padded.unflatten(-1, (-1, LANES)).movedim(2, 0).contiguous()


def from_blocks(blocks: Tensor, width: int) -> Tensor:
    """Undo `to_blocks`."""
    return blocks[:, 1:-1, 1:-1].movedim(0, 2).flatten(2)[..., :width]


def ray_sums(blocks: Tensor, mu: Tensor | None, rays: Rays) -> Tensor:
    """Return `ray_sums_reference` of a volume in blocks; the width is that of all blocks."""
    return _sums(blocks, mu, *rays)


def spread(sums: Tensor, mu: Tensor | None, rays: Rays, blocks: Tensor) -> None:
    """Add the adjoint of `ray_sums` to `blocks`, which must be contiguous."""
    _spread(blocks, sums, mu, *rays)


def _zero_sums(blocks: Tensor, mu: Tensor | None, *rays: Tensor) -> Tensor:
    views, _, offsets, layers = (each.shape[0] for each in rays)
    return blocks.new_zeros(layers, offsets, views, blocks.shape[0] * LANES)


@torch_op(fake=_zero_sums)
def _sums(
    blocks: Tensor,
    mu: Tensor | None,
    angles: Tensor,
    radii: Tensor,
    offsets: Tensor,
    layers: Tensor,
) -> Tensor:
    rays = Rays(angles, radii, offsets, layers)
    sums = _zero_sums(blocks, mu, *rays)
    _run(blocks, mu, rays, sums, adjoint=False)
    return sums


@torch_op(fake=lambda *_: None, mutates=["blocks"])
def _spread(
    blocks: Tensor,
    sums: Tensor,
    mu: Tensor | None,
    angles: Tensor,
    radii: Tensor,
    offsets: Tensor,
    layers: Tensor,
) -> None:
    _run(blocks, mu, Rays(angles, radii, offsets, layers), sums, adjoint=True)


def _run(blocks: Tensor, mu: Tensor | None, rays: Rays, sums: Tensor, adjoint: bool) -> None:
    arrays = (as_array(each) for each in (blocks, blocks[:0] if mu is None else mu, sums, *rays))
    run_in_threads(_trace, len(blocks), *arrays, adjoint)


@kernel
def _trace(
    first: int,
    last: int,
    blocks: np.ndarray,
    mu: np.ndarray,
    sums: np.ndarray,
    angles: np.ndarray,
    radii: np.ndarray,
    offsets: np.ndarray,
    layers: np.ndarray,
    adjoint: bool,
) -> None:
    """Walk every ray through some blocks, in either direction of the map."""
    rows, cols = blocks.shape[1] - 2, blocks.shape[2] - 2
    layer_stride = sums[0].size
    top = len(layers) - 1
    slopes = np.zeros(len(layers))
    slopes[:top] = 1 / (layers[1:] - layers[:top])
    for block in range(first, last):
        for view in range(len(angles)):
            cos, sin = math.cos(angles[view]), math.sin(angles[view])
            by_rows = abs(cos) >= abs(sin)
            steps, width = (rows, cols) if by_rows else (cols, rows)
            major, minor = (cos, sin) if by_rows else (sin, cos)
            ahead, aside = (cols + 2) * LANES, LANES
            if not by_rows:
                ahead, aside = aside, ahead
            origin = block * blocks[0].size + (ahead if major > 0 else steps * ahead)
            ahead = ahead if major > 0 else -ahead
            length = 1 / abs(major)
            along = -math.copysign((steps - 1) / 2, major)
            for ray in range(len(offsets)):
                across = ((offsets[ray] if by_rows else -offsets[ray]) + minor * along) / major
                nearest = radii[view] + major * along + minor * across
                entry = across + (width + 1) / 2
                cell = (ray * len(angles) + view) * sums.shape[3] + block * LANES
                layer, passed = 0, filled(blocks, 1)
                for step in range(steps):
                    crossing = entry + step * minor * length
                    if not 0 < crossing < width + 1:
                        continue
                    distance = nearest + step * length
                    while layer < top and distance >= layers[layer + 1]:
                        layer += 1
                    share = filled(blocks, max(distance - layers[layer], 0.0) * slopes[layer])
                    near = cell + layer * layer_stride
                    far = cell + min(layer + 1, top) * layer_stride
                    left = origin + step * ahead + int(crossing) * aside
                    right = left + aside
                    to_right = filled(blocks, (crossing - int(crossing)) * length)
                    to_left = length - to_right
                    if len(mu):
                        depth = to_left * load(mu, left) + to_right * load(mu, right)
                        half = 1 / (1 + depth * (0.5 + 0.125 * depth))
                        weight = passed * half
                        passed = passed * (half * half)
                        to_left, to_right = to_left * weight, to_right * weight
                    if adjoint:
                        value = load(sums, near) + share * (load(sums, far) - load(sums, near))
                        store(blocks, left, load(blocks, left) + to_left * value)
                        store(blocks, right, load(blocks, right) + to_right * value)
                    else:
                        value = to_left * load(blocks, left) + to_right * load(blocks, right)
                        store(sums, near, load(sums, near) + (value - share * value))
                        store(sums, far, load(sums, far) + share * value)
