"""What a scanner records of a head in other poses, on the head's own grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import torch
from torch import Tensor

from torchrecon.geometry.rigid import as_matrices, as_poses
from torchrecon.operators.projectors.ring import RingProjector
from torchrecon.operators.transforms.warp import RigidWarp
from torchrecon.physics.coincidences.response import USUAL_SUBSETS, Response
from torchrecon.physics.stays import Stays

# A voxel that lies further out of the field of view is not seen.
_WITHIN = 0.9


class Placings:
    """The head in each pose of its `stays`. It keeps a sensitivity for each run of frames.

    Attributes:
        still: The response to the head as the image shows it.
        room: A grid in the scanner that holds the image in every pose.
    """

    def __init__(self, still: Response, stays: Stays) -> None:
        self.still, self.stays = still, stays
        self.room = stays.room(still.detectors.positions)
        self._images: dict[int, dict[int, Tensor]] = {}

    def warp(self, shares: Tensor) -> RigidWarp:
        """Return what moves an image into the `room`, in the poses that have these shares."""
        return self.stays.warp(shares, self.still.grid.shape, self.room.shape)

    def in_room(self, shares: Tensor | None = None) -> Response:
        """Return the response on the grid `room`, with the map moved by `shares`, or with none."""
        mu_map = self.still.mu_map
        moved = None if mu_map is None or shares is None else self.warp(shares)(mu_map)
        return replace(self.still, grid=self.room, mu_map=moved, _sensitivities={})

    def attenuation(self) -> Callable[[RingProjector], Tensor]:
        """Return `Response.surviving` for lines through the `room`, with a first axis of runs."""
        if (mu_map := self.still.mu_map) is None:
            return self.still.surviving
        maps = [self.warp(self.stays.shares[run.start])(mu_map) for run in self.stays.runs]
        return replace(self.in_room(), mu_map=torch.stack(maps)).surviving

    def response(self, run: slice) -> Response:
        """Return the response of a run of frames, on the image's grid."""
        if self.stays.is_still(run):
            return self.still
        same = {each.name: getattr(self.still, each.name) for each in fields(Response)}
        same["_sensitivities"] = {}
        return _MovedResponse(**same, placings=self, frame=run.start)

    def sensitivities(self, frame: int, count: int) -> Tensor:
        """As `Response.sensitivities`, for the run that starts with a frame."""
        parts = next((n for n in (USUAL_SUBSETS, *self._images) if n % count == 0), count)
        if parts not in self._images:
            self._images[parts] = self._traced(parts)
        images = self._images[parts][frame]
        return images if parts == count else images.unflatten(0, (-1, count)).sum(0)

    def _traced(self, count: int) -> dict[int, Tensor]:
        """Each pose's sensitivity is traced through its own moved map, and then moved back."""
        stays, grid = self.stays, self.still.grid
        firsts = [run.start for run in stays.runs if not stays.is_still(run)]
        sums = {first: self.still.crystals.new_zeros(count, *grid.shape) for first in firsts}
        inverses, alone = as_poses(as_matrices(stays.poses).inverse()), torch.eye(len(stays.poses))
        for pose in range(1, len(stays.poses)):
            response = self.in_room(alone[pose])
            back = RigidWarp(
                self.room.shape,
                grid.voxel_size,
                inverses[pose],
                offset=grid.offset,
                onto=grid.shape,
            )
            images = response.sensitivities(count)
            images = back(images) * (back(response.support.to(images)) > _WITHIN)
            for first, total in sums.items():
                total.add_(images, alpha=float(stays.shares[first, pose]))
        return sums


@dataclass(frozen=True, eq=False)
class _MovedResponse(Response):
    placings: Placings = field(kw_only=True)
    frame: int = field(kw_only=True)

    @cached_property
    def support(self) -> Tensor:
        return self.sensitivities(1)[0] > 0

    def sensitivities(self, count: int) -> Tensor:
        return self.placings.sensitivities(self.frame, count)
