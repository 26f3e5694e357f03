"""Block matching: for each patch, the most similar ones nearby."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from torchrecon.kernels.modes import untraced
from torchrecon.regularizers.neighbours import distance

Sides = tuple[int, int, int]

# The values that are compared at once. So few stay in the processor's cache.
_BATCH = 2**20


@dataclass(frozen=True)
class Matches:
    """Groups of similar patches, each led by its own exemplar, in the order of their slices.

    Attributes:
        corners: `(groups, neighbours)`: each patch's first voxel, as a flat index into
            `(slices, rows, cols)`.
        offsets: From a corner to each voxel of its patch.
        distances: `(groups, neighbours)`: the sum of squared differences from the exemplar.
    """

    corners: Tensor
    offsets: Tensor
    distances: Tensor

    @property
    def pixels(self) -> Tensor:
        """`(groups, voxels of a patch, neighbours)`: the flat index of every voxel."""
        return self.corners[:, None] + self.offsets[:, None]


@untraced
def match_blocks(
    reference: Tensor,
    patch: int | Sides,
    neighbours: int,
    radius: int | Sides,
    stride: int | Sides,
    *,
    voxel_size: Sequence[float] = (1.0, 1.0, 1.0),
    body: Tensor | None = None,
) -> Matches:
    """Match patches of `(features, slices, rows, cols)`.

    `patch`, `radius` and `stride` are in slices, rows and columns. One number stands for rows and
    columns, in each slice on its own. Exemplars lie `stride` apart and reach the far edges; with a
    mask `body`, only those that touch it are kept. Candidates lie wholly inside the image, at most
    `radius` away along each axis. Ties go to the nearer candidate.
    """
    shape = reference.shape[1:]
    if isinstance(patch, int):
        side = min(patch, *shape[1:])
        patch = 1, side, side
    radius = (0, radius, radius) if isinstance(radius, int) else radius
    stride = (1, stride, stride) if isinstance(stride, int) else stride
    sides = list(map(min, patch, shape))
    places = [size - side + 1 for size, side in zip(shape, sides, strict=True)]
    reach = [min(each, count - 1) for each, count in zip(radius, places, strict=True)]

    nearest_first = sorted(
        product(*(range(-each, each + 1) for each in reach)),
        key=lambda shift: round(distance(shift, voxel_size) / voxel_size[-1], 9),
    )
    shifts = torch.tensor(nearest_first, device=reference.device)
    strides = shifts.new_tensor([shape[1] * shape[2], shape[2], 1])
    offsets = (torch.cartesian_prod(*map(torch.arange, sides)).to(shifts) * strides).sum(1)
    starts = [_starts(*each) for each in zip(places, stride, strict=True)]
    exemplars = torch.cartesian_prod(*starts).to(shifts)
    if body is not None and body.any():
        voxels = (exemplars * strides).sum(1, keepdim=True) + offsets
        exemplars = exemplars[body.flatten()[voxels].any(1)]

    in_a_corner = (reach[0] + 1) * (reach[1] + 1) * (reach[2] + 1)
    count = min(neighbours, in_a_corner)
    nearest, chosen = [], []
    for distances in _distances(reference.detach(), sides, exemplars, shifts):
        ascending, order = distances.sort(stable=True)
        nearest.append(ascending[:, :count].clone())
        chosen.append((shifts * strides).sum(1)[order[:, :count]])
    corners = torch.cat(chosen).add_((exemplars * strides).sum(1, keepdim=True))
    return Matches(corners, offsets, torch.cat(nearest))


def _distances(
    reference: Tensor, sides: Sequence[int], exemplars: Tensor, shifts: Tensor
) -> Iterator[Tensor]:
    """Yield `(a few exemplars, shifts)` at a time; infinite where a patch would stick out."""
    patches = reference.movedim(0, -1)
    for axis, side in enumerate(sides):
        patches = patches.unfold(axis, side, 1)
    places, reach = shifts.new_tensor(patches.shape[:3]), int(shifts[:, 0].max())
    strides = shifts.new_tensor([patches.shape[1] * patches.shape[2], patches.shape[2], 1])
    moves = (shifts * strides).sum(1)
    slices, counts = exemplars[:, 0].cpu().unique(return_counts=True)
    for own, layer in zip(slices.tolist(), exemplars.split(counts.tolist()), strict=True):
        lowest = max(own - reach, 0)
        table = patches[lowest : own + reach + 1].movedim(3, -1).flatten(0, 2).flatten(1)
        for batch in layer.split(max(_BATCH // (len(shifts) * table.shape[1]), 1)):
            rows = (batch * strides).sum(1, keepdim=True) - lowest * strides[0] + moves
            values = table.index_select(0, rows.clamp_(0, len(table) - 1).flatten())
            values = values.view(*rows.shape, -1)
            distances = values.sub_(values[:, :1].clone()).square_().sum(-1)
            for axis in range(3):
                moved = batch[:, axis, None] + shifts[:, axis]
                distances.masked_fill_((moved < 0) | (moved >= places[axis]), torch.inf)
            yield distances


def _starts(count: int, stride: int) -> Tensor:
    return torch.arange(0, count + stride - 1, stride).clamp_max(count - 1)
