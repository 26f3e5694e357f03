"""The time frames of a dynamic scan."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.physics.conversion import as_vector

MINUTE = 60.0

# Headers round their times, so frames may overlap by this share of the shorter one.
_ROUNDING = 0.05


class Frames:
    """Frames in the order of time, in s from the injection. Gaps are allowed, overlaps are not."""

    def __init__(self, start: Any, duration: Any) -> None:
        self.start = as_vector("frame_start", start)
        self.duration = as_vector("frame_duration", duration, len(self.start), "frame_start")
        if (self.duration <= 0).any():
            index = int((self.duration <= 0).nonzero()[0])
            raise InputError(
                f"Frame {index + 1} lasts {self.duration[index]:g} s. "
                "Each frame must end after it starts: correct it, or leave it out."
            )
        check_ascending("Frame", self.start)
        self._refuse_overlaps()

    @classmethod
    def consecutive(cls, duration: Any, start: float = 0.0) -> Frames:
        """Return frames of these lengths, each beginning where the one before ends."""
        lengths = as_vector("frame_duration", duration)
        return cls(start + lengths.cumsum(0) - lengths, lengths)

    @property
    def end(self) -> Tensor:
        return self.start + self.duration

    @property
    def middle(self) -> Tensor:
        return self.start + self.duration / 2

    def __len__(self) -> int:
        return len(self.start)

    def __repr__(self) -> str:
        return f"Frames({len(self)} from {self.start[0]:g} to {self.end[-1]:g} s)"

    def _refuse_overlaps(self) -> None:
        shorter = torch.minimum(self.duration[:-1], self.duration[1:])
        late = (self.end[:-1] - self.start[1:] > _ROUNDING * shorter).nonzero()[:, 0].tolist()
        if not late:
            return
        first = late[0]
        pairs = ", ".join(f"{index + 1} and {index + 2}" for index in late[:4])
        more = f", and {len(late) - 4} more pairs" if len(late) > 4 else ""
        if torch.allclose(self.duration[:-1], self.start[1:], rtol=1e-3):
            cure = "The durations look like end times: subtract each frame's start from them."
        else:
            cure = "Correct the starts or the durations, and check that they share a unit."
        raise InputError(
            f"Frames overlap: frame {first + 1} runs from {self.start[first]:g} to "
            f"{self.end[first]:g} s, but frame {first + 2} starts at {self.start[first + 1]:g} s "
            f"(overlapping frames: {pairs}{more}). {cure}"
        )


def check_ascending(what: str, time: Tensor) -> None:
    """Refuse times that go back or repeat, and name the first that does."""
    stalls = (time.diff() <= 0).nonzero()
    if len(stalls):
        index = int(stalls[0]) + 1
        cause = "repeat" if time[index] == time[index - 1] else "are not sorted"
        raise InputError(
            f"{what} times {cause}: number {index + 1} is at {time[index]:g} s, after one at "
            f"{time[index - 1]:g} s. Sort them in increasing order, with each time once."
        )
