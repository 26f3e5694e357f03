"""The poses of the frames of a series: found together, and kept only as far as they are certain."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrecon.corrections.motion.head import Edges, Head
from torchrecon.corrections.motion.likeness import Likeness, free_numbers, unit_rows
from torchrecon.corrections.motion.runs import Evidence
from torchrecon.physics.coincidences.image_grid import ImageGrid

# The FWHM of each scale, in spreads of the head, and its ridge.
_SCALES = (0.8, 1.0), (0.4, 0.1), (0.2, 0.01)
_BROAD = 0.6
# A frame is estimated if it resembles the others by so many standard errors, and its place has a
# standard error of less than so many spreads.
_RESEMBLES, _UNCERTAIN = 10.0, 0.04
# A frame this clear may have a larger one. That comes of its contrast, which `runs` allows for.
_CLEAR, _UNCERTAIN_IF_CLEAR = 30.0, 0.12


def register(series: Tensor, grid: ImageGrid, seen: Tensor) -> tuple[Tensor, Tensor]:
    """Return each frame's pose as a matrix, from any one pose, and whether it was estimated.

    `series` is `(frames, slices, rows, cols)` on the CPU, and `seen` weights its voxels.
    """
    frames = torch.arange(len(series))
    nothing = torch.eye(4).double().repeat(len(frames), 1, 1), frames < 0
    if len(frames) < 2 or (head := Head.of(series, grid, seen)) is None:
        return nothing
    poses = torch.zeros(len(frames), 6, dtype=torch.float64)
    for detail, ridge in _SCALES:
        likeness = Likeness(Edges(head, detail, poses), ridge)
        poses = likeness.best(likeness.with_neighbours(poses))
    pictures = unit_rows(Edges(head, _BROAD, poses)(poses))
    resemblance = likeness.resemblance(poses)
    known = frames[resemblance > _RESEMBLES]
    limits = torch.where(resemblance > _CLEAR, _UNCERTAIN_IF_CLEAR, _UNCERTAIN)
    while len(known) > 1:
        some = replace(likeness, edges=likeness.edges.of_frames(known))
        evidence = _evidence(some, poses[known], pictures[known])
        if (errors := evidence.errors() / limits[known]).max() <= 1:
            break
        # The worst go first, as they make the others seem unsure too.
        known = known[errors < max(float(errors.max()) / 2, 1)]
    else:
        return nothing
    runs = evidence.runs()
    together = (runs == runs[:, None]) * evidence.weights
    poses = some.best(together @ poses[known] / together.sum(1, keepdim=True), runs)
    nearest = (frames[:, None] - known).abs().argmin(1)
    return head.matrices(poses)[nearest], known[nearest] == frames


def _evidence(likeness: Likeness, poses: Tensor, pictures: Tensor) -> Evidence:
    head, free = likeness.edges.head, free_numbers(likeness.edges) > 0
    pulls, stiffness = likeness.influences(poses)
    scaled = ((each * head.lever / head.spread)[..., free] for each in (poses, pulls))
    return Evidence(*scaled, weights=stiffness, pictures=pictures)  # type: ignore[misc]
