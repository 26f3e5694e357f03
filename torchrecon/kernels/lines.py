"""Joseph's projection along any lines: what it computes, in plain torch for any device.

A line is sampled where it crosses each plane of voxel centres across its main axis, the one along
which it passes most voxels. A sample is the bilinear mean of four voxels, with zeros outside the
image, and stands for the part of the line that lies within half a voxel of its plane.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrecon.kernels.compiler import as_array
from torchrecon.kernels.devices import runs_of

# The time-of-flight Gaussian ends this many sigmas from its peak, and is scaled to keep its area.
REACH = 3.0
PEAK = 1 / (math.sqrt(2 * math.pi) * math.erf(REACH / math.sqrt(2)))
MM_PER_PS = 0.299792458 / 2

_SAMPLES_AT_ONCE = 2**19


class Lines(NamedTuple):
    """Lines through an image. The triples are in the order of the image's axes: z, y, x."""

    points: Tensor  # (points, 3): x, y and z in mm
    pairs: Tensor  # (lines, 2), int32: each line's ends, as rows of `points`
    tof: Tensor  # (lines,), float32, in ps; empty without time of flight
    sigma: float  # of the time-of-flight Gaussian, in mm; 0 without
    shape: tuple[int, ...]
    voxel: tuple[float, ...]  # mm
    corner: tuple[float, ...]  # the centre of the first voxel, in mm

    def for_kernels(self) -> tuple[Any, ...]:
        """Return the same fields as a plain tuple, with arrays in place of the tensors."""
        return as_array(self.points), as_array(self.pairs), as_array(self.tof), *self[3:]


def project_reference(images: Tensor, lines: Lines) -> Tensor:
    """Map `(batch, slices, rows, cols)` to `(batch, lines)`."""
    values = images.new_empty(len(images), len(lines.pairs))
    flat = images.flatten(1)
    for chunk, voxels, weights in _matrix_rows(lines, images):
        for image, row in zip(flat, values, strict=True):
            row[chunk] = (image[voxels] * weights).sum(1)
    return values


def back_project_reference(values: Tensor, lines: Lines) -> Tensor:
    """Map `(batch, lines)` to `(batch, slices, rows, cols)`."""
    flat = values.new_zeros(len(values), math.prod(lines.shape))
    for chunk, voxels, weights in _matrix_rows(lines, values):
        for image, row in zip(flat, values, strict=True):
            image.index_add_(0, voxels.flatten(), (row[chunk, None] * weights).flatten())
    return flat.unflatten(1, lines.shape)


def back_project_ratio_reference(
    images: Tensor, background: Tensor, smallest: float, lines: Lines
) -> Tensor:
    """Back-project `1 / max(projection + background, smallest)`, sampling each line once."""
    flat = images.flatten(1)
    sums = flat.new_zeros(flat.shape)
    for chunk, voxels, weights in _matrix_rows(lines, images):
        for image, row, total in zip(flat, background, sums, strict=True):
            means = ((image[voxels] * weights).sum(1) + row[chunk]).clamp_min(smallest)
            total.index_add_(0, voxels.flatten(), (weights / means[:, None]).flatten())
    return sums.unflatten(1, lines.shape)


def most_steps(lines: Lines) -> int:
    """Return a bound on the number of samples of a line."""
    if not lines.sigma:
        return max(lines.shape)
    return min(max(lines.shape), int(2 * REACH * lines.sigma / min(lines.voxel)) + 2)


def _matrix_rows(lines: Lines, like: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Yield some lines at a time, with their voxels and weights, each `(lines, 4 * steps)`."""
    steps = most_steps(lines)
    exact = torch.promote_types(like.dtype, torch.float32)  # half precision cannot place a line
    for chunk in runs_of(len(lines.pairs), _SAMPLES_AT_ONCE // steps):
        ends = lines.points[lines.pairs[chunk]].to(exact).flip(-1)
        voxels, weights = _samples(ends, lines.tof[chunk, None].to(exact), steps, lines)
        yield chunk, voxels, weights.to(like.dtype)


def _samples(ends: Tensor, tof: Tensor, steps: int, lines: Lines) -> tuple[Tensor, Tensor]:
    span = ends[:, 1] - ends[:, 0]
    length = span.norm(dim=1, keepdim=True)
    middle = ends.mean(1)
    axes = range(3)
    centre = [(middle[:, k, None] - lines.corner[k]) / lines.voxel[k] for k in axes]
    run = [span[:, k, None] / lines.voxel[k] for k in axes]
    along_y = run[1].abs() > run[2].abs()
    along_z = run[0].abs() > torch.maximum(run[1].abs(), run[2].abs())

    def turned(triple: list[Tensor]) -> list[Tensor]:
        """Put each line's main axis first."""
        return [
            torch.where(along_z, triple[k], torch.where(along_y, triple[k - 2], triple[k - 1]))
            for k in axes
        ]

    _, rows, cols = lines.shape
    size = turned([torch.full_like(length, count) for count in lines.shape])
    stride = turned([torch.full_like(length, n, dtype=torch.int64) for n in (rows * cols, cols, 1)])
    centre, run = turned(centre), turned(run)
    per_plane = torch.where(run[0] == 0, 0, 1 / run[0])

    plane = torch.arange(steps, device=ends.device, dtype=ends.dtype)
    weights = step = length * per_plane.abs()
    if lines.sigma:
        peak = centre[0] + tof * MM_PER_PS * run[0] / length.where(length > 0, 1)
        reach = REACH * lines.sigma / step.where(step > 0, 1)
        plane = plane + (peak - reach).ceil().clamp_min(0)
        density = PEAK / lines.sigma * torch.exp(-0.5 * ((plane - peak) * step / lines.sigma) ** 2)
        weights = torch.where(plane <= peak + reach, step * density, 0)
    from_centre, half = plane - centre[0], run[0].abs() / 2
    covered = (half - from_centre).clamp_max(0.5) + (half + from_centre).clamp_max(0.5)
    weights = torch.where(plane < size[0], weights * covered.clamp_min(0), 0)[:, None]
    voxels = (plane.minimum(size[0] - 1).long() * stride[0])[:, None]

    for k in (1, 2):
        position = centre[k] + from_centre * (run[k] * per_plane)
        nearest = torch.stack([position.floor(), position.floor() + 1], 1)
        nearest_inside = nearest.clamp_min(0).minimum(size[k][:, None] - 1)
        share = torch.where(nearest == nearest_inside, 1 - (position[:, None] - nearest).abs(), 0)
        offsets = nearest_inside.long() * stride[k][:, None]
        weights = (weights[:, :, None] * share[:, None]).flatten(1, 2)
        voxels = (voxels[:, :, None] + offsets[:, None]).flatten(1, 2)
    return voxels.flatten(1), weights.flatten(1)
