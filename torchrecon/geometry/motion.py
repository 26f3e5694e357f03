"""How a head moved during a scan."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.geometry.grid import constant_array, finite_vector
from torchrecon.geometry.rigid import as_matrices, as_poses, nearest_rigid

_VERSION = 1
# In mm and degrees: what rounding leaves of a pose that has been undone.
_ROUNDING = 1e-9


class Motion:
    """Rigid poses of the head. Each holds from its time until the next, and the first also before.

    A pose takes the point `p` of the head, as the image and the attenuation map show it, to
    `Rz Ry Rx p + (x, y, z)` in the scanner. The turns are about the scanner's origin. A positive
    one about x takes y towards z, about y it takes z towards x, and about z it takes x towards y.

    Args:
        time: `(samples,)`, ascending, in s on the clock of the frames.
        poses: `(samples, 6)`: shifts along x, y and z in mm, and turns about them in degrees.
        estimated: For motion that was estimated, False where a frame had too little signal and
            took a neighbour's pose.
        reference: Set by `corrections.estimate_motion`: the frame, from 1, that has no motion.
    """

    def __init__(
        self, time: Any, poses: Any, estimated: Any = None, *, reference: int | None = None
    ) -> None:
        try:
            self.time = finite_vector("The time of the motion", time)
            self.poses = torch.from_numpy(constant_array("poses", poses).astype(np.float64))
        except (TypeError, ValueError) as error:
            raise InputError(f"The motion must be given as numbers. {error}") from None
        if self.poses.shape != (len(self.time), 6) or not self.poses.isfinite().all():
            raise InputError(
                f"The poses must be finite numbers of the shape ({len(self.time)}, 6): three "
                f"shifts in mm and three turns in degrees. They are {tuple(self.poses.shape)}."
            )
        if (back := (self.time.diff() <= 0).nonzero()[:, 0]).numel():
            before, after = self.time[back[0] : back[0] + 2].tolist()
            raise InputError(
                f"The times of the motion must ascend, but {after:g} s follows {before:g} s."
            )
        self.poses[self.poses.abs() < _ROUNDING] = 0
        self.estimated = None if estimated is None else torch.as_tensor(estimated).cpu().bool()
        if self.estimated is not None and self.estimated.shape != self.time.shape:
            raise InputError("estimated must be true or false for each time of the motion.")
        self.reference = None if estimated is None else reference

    @property
    def matrices(self) -> Tensor:
        """The poses as `(samples, 4, 4)` matrices that act on `(x, y, z, 1)`."""
        return as_matrices(self.poses)

    def sample_at(self, times: Tensor) -> Tensor:
        """Return the number of the sample that holds at each time."""
        return (torch.searchsorted(self.time, times.double(), right=True) - 1).clamp_min(0)

    def during(self, start: float, duration: float) -> tuple[Tensor, Tensor]:
        """Return the samples that hold in an interval, and the share of it that each has."""
        # Times that were rounded in a table must not lend a frame a moment of the next one's pose.
        slack = 1e-4 * duration
        inside = torch.tensor([start + slack, start + duration - slack], dtype=torch.float64)
        first, last = self.sample_at(inside).tolist()
        edges = self.time.new_tensor([start, start + duration])
        seconds = self.time[first + 1 : last + 1].diff(prepend=edges[:1], append=edges[1:])
        return torch.arange(first, last + 1), seconds / duration

    def mean_matrix(self, start: float, duration: float) -> Tensor:
        """Return the mean pose in an interval, as a matrix."""
        samples, shares = self.during(start, duration)
        return nearest_rigid(torch.tensordot(shares, as_matrices(self.poses[samples]), 1))

    def relative_to(self, start: float, duration: float) -> Motion:
        """Return the motion away from the mean pose in an interval, in s."""
        poses = as_poses(self.matrices @ self.mean_matrix(start, duration).inverse())
        return Motion(self.time, poses, self.estimated)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the motion as named arrays, for a file."""
        own = vars(self) | {"version": _VERSION}
        return {name: np.asarray(value) for name, value in own.items() if value is not None}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Motion:
        """Return the motion that `to_arrays` described."""
        if missing := {"version", "time", "poses"} - arrays.keys():
            raise InputError(f"The stored motion lacks {' and '.join(sorted(missing))}.")
        if (version := np.asarray(arrays["version"]).item()) != _VERSION:
            raise InputError(f"The stored motion has the unknown version {version}.")
        estimated, reference = arrays.get("estimated"), arrays.get("reference")
        return cls(
            np.ravel(arrays["time"]),
            np.atleast_2d(arrays["poses"]),
            None if estimated is None else np.ravel(estimated),
            reference=None if reference is None else int(np.asarray(reference).item()),
        )

    def __repr__(self) -> str:
        return f"Motion({len(self.time):,} poses from {self.time[0]:g} to {self.time[-1]:g} s)"
