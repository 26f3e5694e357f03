"""The ops of `layered_rays`, and their kernel for the CPU."""

import math

import numpy as np
from torch import Tensor

from torchrecon.kernels.compiler import as_array, can_compile, kernel, run_in_threads
from torchrecon.kernels.gpu.catalog import RAYS
from torchrecon.kernels.lanes import LANES, filled, load, store
from torchrecon.kernels.layered_rays import Rays, ray_sums_reference, spread_reference, zero_sums
from torchrecon.kernels.torch_op import torch_op


def ray_sums(blocks: Tensor, mu: Tensor | None, rays: Rays) -> Tensor:
    """Return `ray_sums_reference` of a volume in blocks of 16 lanes."""
    return _sums(blocks, mu, *rays)


def spread(sums: Tensor, mu: Tensor | None, rays: Rays, blocks: Tensor) -> None:
    """Add the adjoint of `ray_sums` to `blocks`, which must be contiguous."""
    _spread(blocks, sums, mu, *rays)


@torch_op(fake=lambda blocks, mu, *rays: zero_sums(blocks, Rays(*rays)))
def _sums(
    blocks: Tensor, mu: Tensor | None, views: Tensor, offsets: Tensor, layers: Tensor
) -> Tensor:
    rays = Rays(views, offsets, layers)
    if not can_compile(blocks):
        return RAYS.run(ray_sums_reference, blocks, mu, rays)
    sums = zero_sums(blocks, rays)
    _run(blocks, mu, rays, sums, adjoint=False)
    return sums


@torch_op(fake=lambda *_: None, mutates=["blocks"])
def _spread(
    blocks: Tensor, sums: Tensor, mu: Tensor | None, views: Tensor, offsets: Tensor, layers: Tensor
) -> None:
    rays = Rays(views, offsets, layers)
    if can_compile(blocks):
        _run(blocks, mu, rays, sums, adjoint=True)
    else:
        blocks += RAYS.run(spread_reference, sums, mu, rays, tuple(blocks.shape))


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
    views: np.ndarray,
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
        for view in range(len(views)):
            by_rows, major, minor = views[view, 0] > 0, views[view, 1], views[view, 2]
            steps, width = (rows, cols) if by_rows else (cols, rows)
            ahead, aside = (cols + 2) * LANES, LANES
            if not by_rows:
                ahead, aside = aside, ahead
            origin = block * blocks[0].size + (ahead if major > 0 else steps * ahead)
            ahead = ahead if major > 0 else -ahead
            length = 1 / abs(major)
            along = -math.copysign((steps - 1) / 2, major)
            for ray in range(len(offsets)):
                across = ((offsets[ray] if by_rows else -offsets[ray]) + minor * along) / major
                nearest = views[view, 3] + major * along + minor * across
                entry = across + (width + 1) / 2
                cell = (ray * len(views) + view) * sums.shape[3] + block * LANES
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
