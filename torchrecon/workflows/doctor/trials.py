"""The work on which each kernel is checked and timed: part of a scan of a real size."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrecon.kernels import (
    layered_rays,
    line_projection,
    lines,
    patch_dual,
    ray_projection,
    sheet_projection,
    sheets,
)
from torchrecon.kernels.devices import exact_dtype
from torchrecon.kernels.gpu import catalog
from torchrecon.kernels.gpu.catalog import noise
from torchrecon.kernels.gpu.choice import GpuKernel, converted
from torchrecon.kernels.layered_rays import Rays
from torchrecon.kernels.singular_values import threshold_planes
from torchrecon.operators import LineProjector, RingProjector
from torchrecon.operators.transforms.dct import dct_matrix
from torchrecon.operators.transforms.patches import patch_index


class Call(NamedTuple):
    """An op, the plain torch function that it must agree with, and the arguments of both."""

    op: Callable[..., Any]
    reference: Callable[..., Any]
    arguments: tuple[Any, ...]


class Trial(NamedTuple):
    """A kernel's work. `calls(like, size)` grows with `size`, which is 1 for a check on the CPU."""

    name: str
    gpu_kernel: GpuKernel | None
    work: str
    calls: Callable[[Tensor, int], list[Call]]


TIMED_SIZE = 16


def _sinogram(like: Tensor, size: int) -> list[Call]:
    slices, side = 127, 11 * size
    projector = RingProjector((slices, side, side), (2.03125, 2.0, 2.0), "mmr", bins=side)
    tables = projector.subset(range(9, 9 + 15 * size, 15))._sheets(like)
    image, values = noise(1, slices, side, side), noise(*sheets.sinogram_shape(1, tables))
    return [
        Call(sheet_projection.project, sheets.project_reference, (image.to(like), tables)),
        Call(
            sheet_projection.back_project, sheets.back_project_reference, (values.to(like), tables)
        ),
    ]


def _events(like: Tensor, size: int) -> list[Call]:
    count, shape = 2000 * size**2, (8 * size,) * 3
    # No line lies at 45 degrees, where rounding would decide which way it is traced.
    angle = (torch.arange(count) % 250 + 0.25) * (math.pi / 250)
    reach = 400 * torch.stack([angle.cos(), angle.sin(), noise(count) / 10], 1)
    middle, tof = 3 * size * noise(count, 3, seed=1), 10 * size * noise(count, seed=2)
    tables = LineProjector(shape, 2.0, middle - reach, middle + reach, tof, 400)._lines_for(like)
    image, values = noise(1, *shape).to(like), noise(1, count).to(like)
    return [
        Call(line_projection.project, lines.project_reference, (image, tables)),
        Call(line_projection.back_project, lines.back_project_reference, (values, tables)),
    ]


def _camera(like: Tensor, size: int) -> list[Call]:
    side, angles = 8 * size, 0.1 + torch.arange(4 * size) * math.tau / (4 * size)
    views = layered_rays.view_table(angles, torch.full_like(angles, side))
    rays = Rays(views, torch.arange(side) - side / 2, side * torch.arange(1, 11) / 6)
    rays = converted(rays, like.device, exact_dtype(like))
    blocks = layered_rays.to_blocks(noise(side, side, 4 * size)).to(like)
    mu, sums = blocks.abs() / side, noise(*layered_rays.zero_sums(blocks, rays).shape).to(like)

    def spread(sums: Tensor, mu: Tensor, rays: Rays) -> Tensor:
        ray_projection.spread(sums, mu, rays, total := torch.zeros_like(mu))
        return layered_rays.from_blocks(total, 4 * size)

    def spread_reference(sums: Tensor, mu: Tensor, rays: Rays) -> Tensor:
        total = layered_rays.spread_reference(sums, mu, rays, mu.shape)
        return layered_rays.from_blocks(total, 4 * size)

    return [
        Call(ray_projection.ray_sums, layered_rays.ray_sums_reference, (blocks, mu, rays)),
        Call(spread, spread_reference, (sums, mu, rays)),
    ]


def _patches(like: Tensor, size: int) -> list[Call]:
    side, channels = 16 * size, 64
    index = patch_index((side, side), (8, 8), (4, 4))
    dual, table = noise(channels // 16, *index.shape, 16), noise(side**2, channels, seed=1)
    step, limit = noise(len(index), channels).abs(), noise(8, 8, channels).abs()
    inputs = dual, table, step, limit, index, (dct_matrix(8, table),) * 2
    arguments = converted(inputs, like.device, like.dtype)
    return [Call(patch_dual.dual_step, patch_dual.dual_step_reference, arguments)]


def _thresholding(like: Tensor, size: int) -> list[Call]:
    planes = noise(2, 8, 8, 200 * size**2).to(like)
    return [Call(threshold_planes, partial(threshold_planes, compiled=False), (planes, 2.0))]


TRIALS = (
    Trial(catalog.SHEETS.name, catalog.SHEETS, "16 views of the mMR, 127x176x176", _sinogram),
    Trial(catalog.LINES.name, catalog.LINES, "512,000 events at 400 ps, 128x128x128", _events),
    Trial(catalog.RAYS.name, catalog.RAYS, "64 attenuated views, 64x128x128", _camera),
    Trial(catalog.PATCHES.name, catalog.PATCHES, "8x8 patches of 64 planes of 256x256", _patches),
    Trial("thresholding", None, "51,200 complex 8x8 matrices", _thresholding),
)
