"""A scan's motion as a few poses, and the share of each frame that the head spent in each."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import torch
from torch import Tensor

from torchrecon.geometry.motion import Motion
from torchrecon.geometry.rigid import as_matrices, as_poses, moved_points, nearest_rigid
from torchrecon.operators.transforms.warp import RigidWarp
from torchrecon.physics.coincidences.image_grid import ImageGrid
from torchrecon.physics.parts.timing import Timing

# Poses are added until each frame's lie within this share of a voxel of one, or there are this
# many beyond one a frame. Each costs a sensitivity image, or a warp in every projection.
_TOLERANCE, _MORE_POSES = 0.2, 16
_ROUNDS = 3
# The head's spread along an axis, as a share of the grid's width; at most that of a real one.
_SPREAD, _MOST_SPREAD = 0.15, 45.0


@dataclass(frozen=True, eq=False)
class Stays:
    """Where the head was.

    Attributes:
        poses: `(poses, 6)`, as in `Motion`. The first is no motion.
        shares: `(frames, poses)`, of each frame's decays. A frame that has a share in the first
            has no other.
        grid: That of the image, with one slice if it is a plane.
    """

    poses: Tensor
    shares: Tensor
    grid: ImageGrid

    @classmethod
    def of(cls, motion: Motion, timing: Timing, grid: ImageGrid) -> Stays | None:
        """Return the stays of a scan's frames; None if the head is still in all of them."""
        frames = len(timing.frame_start)
        moving = {
            frame: (samples, shares)
            for frame in range(frames)
            for samples, shares in [_decays_in(motion, timing, frame)]
            if motion.poses[samples].any()
        }
        if not moving:
            return None
        samples, weights = (torch.cat(each) for each in zip(*moving.values(), strict=True))
        frame_of = torch.cat([torch.full_like(each[0], frame) for frame, each in moving.items()])
        matrices = as_matrices(motion.poses[samples])
        limits = _TOLERANCE * min(grid.voxel_size[1:]), len(moving) + _MORE_POSES
        group = alike(matrices, grid, *limits, weights, frame_of)
        poses = as_poses(nearest_rigid(_means(matrices, weights, group)))
        shares = weights.new_zeros(frames, 1 + len(poses))
        shares.index_put_((frame_of, 1 + group), weights, accumulate=True)
        shares[:, 0] = ~shares.any(1)
        shares /= shares.sum(1, keepdim=True)
        return cls(torch.cat([poses.new_zeros(1, 6), poses]), shares, grid)

    @cached_property
    def runs(self) -> list[slice]:
        """The runs of frames that have the same shares."""
        rows = groupby(enumerate(self.shares.tolist()), key=lambda row: row[1])
        return [slice(run[0][0], run[-1][0] + 1) for _, some in rows for run in [list(some)]]

    def by_frame(self, values: Tensor) -> Tensor:
        """Turn `(runs, ...)` into `(frames, ...)`."""
        pairs = zip(self.runs, values, strict=True)
        return torch.cat([each.expand(run.stop - run.start, *each.shape) for run, each in pairs])

    def is_still(self, run: slice) -> bool:
        """Tell whether the head lies in these frames as it does in the image."""
        return bool(self.shares[run.start, 0])

    def warp(self, shares: Tensor, shape: tuple[int, ...], onto: tuple[int, ...]) -> RigidWarp:
        """Return what moves an image into the poses that have `shares`. Both shapes are centred."""
        size, used = self.grid.voxel_size[-len(shape) :], shares > 0
        where = {"offset": self.grid.offset, "onto": onto}
        return RigidWarp(shape, size, self.poses[used], shares[used], **where)  # type: ignore[arg-type]

    def room(self, crystals: Tensor) -> ImageGrid:
        """Return the grid with a margin that holds it in every pose, as far as the crystals go."""
        size = torch.tensor(self.grid.voxel_size[::-1], dtype=torch.float64)
        half = (torch.tensor(self.grid.shape[::-1]) - 1) / 2 * size
        centre = size.new_tensor(self.grid.offset)
        corners = centre + half * torch.cartesian_prod(*[size.new_tensor([-1, 1])] * 3)
        reach = (moved_points(as_matrices(self.poses), corners) - centre).abs().amax((0, 1))
        reach = reach.minimum((crystals - centre).abs().amax(0) + size)
        margins = ((reach - half) / size - 1e-6).ceil().clamp_min(0).int().tolist()[::-1]
        shape = tuple(n + 2 * margin for n, margin in zip(self.grid.shape, margins, strict=True))
        return replace(self.grid, shape=shape)


def alike(
    matrices: Tensor,
    grid: ImageGrid,
    tolerance: float,
    most: int,
    weights: Tensor | None = None,
    frame_of: Tensor | None = None,
) -> Tensor:
    """Number the groups of poses that put a head within `tolerance` mm of their mean, by k-means.

    The tolerance holds for the root mean square over the head and over each frame's poses, whose
    `weights` sum to 1. Without `frame_of`, each pose is a frame's only one.
    """
    spread = min(_SPREAD * grid.shape[-1] * grid.voxel_size[-1], _MOST_SPREAD)
    middle = moved_points(matrices, matrices.new_tensor([grid.offset]))[:, 0]
    places = torch.cat([middle, spread * matrices[:, :3, :3].flatten(1)], 1)
    weights = torch.ones_like(places[:, 0]) if weights is None else weights
    frame_of = torch.arange(len(places)) if frame_of is None else frame_of
    group = torch.zeros_like(frame_of)
    for _ in range(most - 1):
        centres = _means(places, weights, group)
        misses = weights * (places - centres[group]).square().sum(1)
        worst, frame = frame_of.bincount(misses).max(0)
        if worst <= tolerance**2:
            break
        centres = torch.cat([centres, places[(misses * (frame_of == frame)).argmax(), None]])
        for _ in range(_ROUNDS):
            group = torch.cdist(places, centres).argmin(1).unique(return_inverse=True)[1]
            centres = _means(places, weights, group)
    return group


def _means(values: Tensor, weights: Tensor, group: Tensor) -> Tensor:
    totals = group.bincount(weights)
    shares = (weights / totals[group]).view(-1, *[1] * (values.ndim - 1))
    return values.new_zeros(len(totals), *values.shape[1:]).index_add_(0, group, shares * values)


def _decays_in(motion: Motion, timing: Timing, frame: int) -> tuple[Tensor, Tensor]:
    """Return the samples that hold in a frame, and each one's share of its decays."""
    start, duration = timing.interval(frame)
    samples, shares = motion.during(start, duration)
    if timing.half_life is None:
        return samples, shares
    rate = math.log(2) * duration / timing.half_life
    decays = (-rate * (shares.cumsum(0) - shares)).exp() * -(-rate * shares).expm1()
    return samples, decays / decays.sum()
