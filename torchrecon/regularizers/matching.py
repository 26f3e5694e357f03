"""Block matching: for each patch, the most similar ones nearby."""

from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from torchrecon.kernels.modes import untraced


@dataclass(frozen=True)
class Matches:
    """Groups of similar patches, each led by its own exemplar.

    Attributes:
        pixels: `(groups, patch * patch, neighbours)`, flat indices into `(slices, rows, cols)`.
        distances: `(groups, neighbours)`: the sum of squared differences from the exemplar.
    """

    pixels: Tensor
    distances: Tensor


@untraced
def match_blocks(
    reference: Tensor, patch: int, neighbours: int, radius: int, stride: int
) -> Matches:
    """Match square patches in each slice of `(features, slices, rows, cols)`.

    Exemplars lie `stride` apart, and reach the far edges. Candidates lie wholly inside the image,
    at most `radius` pixels away along each axis. Ties go to the nearer candidate.
    """
    _, slices, rows, cols = reference.shape
    patch = min(patch, rows, cols)
    pixel = torch.arange(slices * rows * cols, device=reference.device).view(slices, rows, cols)
    patches = pixel.unfold(1, patch, 1).unfold(2, patch, 1).flatten(3)
    values = reference.detach().flatten(1).T[patches].flatten(3)
    _, tops, lefts, _ = patches.shape
    top, left = torch.meshgrid(
        *(_starts(n, stride).to(pixel) for n in (tops, lefts)), indexing="ij"
    )

    shifts = sorted(
        product(range(-radius, radius + 1), repeat=2), key=lambda s: s[0] ** 2 + s[1] ** 2
    )
    exemplars = values[:, top, left]
    distances = values.new_empty(*exemplars.shape[:3], len(shifts))
    for k, (down, across) in enumerate(shifts):
        row, col = (top + down).clamp(0, tops - 1), (left + across).clamp(0, lefts - 1)
        inside = (row == top + down) & (col == left + across)
        distance = (values[:, row, col] - exemplars).square().sum(-1)
        distances[..., k] = torch.where(inside, distance, torch.inf)

    in_a_corner = min(radius + 1, tops) * min(radius + 1, lefts)
    nearest, order = (
        each[..., : min(neighbours, in_a_corner)] for each in distances.sort(stable=True)
    )
    moves = pixel.new_tensor(shifts)[order]
    own_slice = torch.arange(slices, device=pixel.device).view(-1, 1, 1, 1)
    groups = patches[own_slice, top[..., None] + moves[..., 0], left[..., None] + moves[..., 1]]
    return Matches(groups.flatten(0, 2).transpose(1, 2), nearest.flatten(0, 2))


def _starts(count: int, stride: int) -> Tensor:
    return torch.arange(0, count + stride - 1, stride).clamp_max(count - 1)
