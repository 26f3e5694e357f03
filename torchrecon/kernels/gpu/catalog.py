"""The Triton kernels, each with the small problems on which it checks itself.

Sizes are unequal and fill no block, values have a mean of zero, and some lines miss the image.
"""

import math

import torch
from torch import Tensor

from torchrecon.kernels import layered_rays, lines, patches, sheets
from torchrecon.kernels.gpu.choice import GpuKernel, Problem


def noise(*shape: int, seed: int = 0) -> Tensor:
    """Return the same standard normal numbers on every machine, in float32 on the CPU."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")


def _line_problems() -> list[Problem]:
    count, shape = 150, (5, 7, 6)
    pairs = torch.arange(2 * count, dtype=torch.int32).view(count, 2)
    grid = shape, (1.5, 2.0, 2.5), (-3.0, -6.0, -7.0)
    timed = lines.Lines(7 * noise(2 * count, 3), pairs, 20 * noise(count, seed=1), 1.7, *grid)
    images, values = noise(2, *shape, seed=2), noise(2, count, seed=3)
    return [
        problem
        for each in (timed, timed._replace(tof=timed.tof[:0], sigma=0.0))
        for problem in (
            (lines.project_reference, (images, each)),
            (lines.back_project_reference, (values, each)),
            (lines.back_project_ratio_reference, (images.abs(), values.abs(), 0.5, each)),
        )
    ]


def _sheet_problems() -> list[Problem]:
    count, planes, shape = 5, 131, (4, 7, 6)
    spread, mean = torch.tensor([[1, 2, 0.4, 0.05, 0.02, 3], [0, 3, 0, -0.4, 0.12, 30]])
    rays = mean + spread * noise(count, 6)
    rays[:, 0] = torch.arange(count) % 2
    tilts = torch.tensor([4.0, 0, 0]) + 4 * noise(planes, 3, seed=1)
    levels, unused = torch.arange(-1, 8) / 2, torch.empty(0)
    problems: list[Problem] = []
    for response in (torch.ones(1, 1), noise(6, 3, seed=2)):
        each = sheets.Sheets(rays, tilts, levels, 2, unused, unused, response, 3.0, *shape)
        values = noise(*sheets.sinogram_shape(1, each), seed=3)
        problems.append((sheets.project_reference, (noise(1, *shape, seed=4), each)))
        problems.append((sheets.back_project_reference, (values, each)))
    return problems


def _ray_problems() -> list[Problem]:
    angles = 0.3 + torch.arange(4) * math.pi / 2
    views = layered_rays.view_table(angles, 9 + noise(4)).float()
    blocks = layered_rays.to_blocks(noise(5, 6, 19, seed=1))
    offsets, layers = 0.9 * torch.arange(-5, 6), torch.tensor([7.0, 7.4, 9.0, 10.5, 11.0])
    problems: list[Problem] = []
    for mu, count in ((blocks.abs() / 5, len(layers)), (None, 1)):
        rays = layered_rays.Rays(views, offsets, layers[:count])
        sums = noise(*layered_rays.zero_sums(blocks, rays).shape, seed=2)
        problems.append((layered_rays.ray_sums_reference, (blocks, mu, rays)))
        problems.append((layered_rays.spread_reference, (sums, mu, rays, tuple(blocks.shape))))
    return problems


def _patch_problems() -> list[Problem]:
    problems: list[Problem] = []
    for count, rows, cols in ((9, 8, 8), (2, 3, 5)):
        index = (7 * torch.arange(count * rows * cols) % 100).view(count, rows, cols)
        dual, table = noise(2, *index.shape, 16), noise(100, 32, seed=1)
        step, limit = noise(count, 32, seed=2).clamp_min(0), noise(rows, cols, 32, seed=3).abs()
        rest = step, limit, index, (noise(rows, rows, seed=4) / 3, noise(cols, cols, seed=5) / 3)
        new, to_new = patches.ascend(dual, table, *rest), noise(*dual.shape, seed=6)
        problems.append((patches.fused_step_reference, (dual, table, *rest)))
        problems.append((patches.fused_backward_reference, (to_new, table, new, dual, *rest)))
    return problems


LINES = GpuKernel("list-mode projector", "triton_lines", _line_problems)
SHEETS = GpuKernel("3D sinogram projector", "triton_sheets", _sheet_problems)
RAYS = GpuKernel("SPECT projector", "triton_rays", _ray_problems)
PATCHES = GpuKernel("patch DCT step", "triton_patches", _patch_problems)
KERNELS = SHEETS, LINES, RAYS, PATCHES
