"""When the counts were acquired, and how much of the tracer was left."""

import math
from dataclasses import InitVar, dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.physics.conversion import as_number, as_positive_vector, as_vector, refuse_where
from torchrecon.physics.nuclides import doubts_of_half_life
from torchrecon.physics.parts.base import Part
from torchrecon.physics.parts.counts import Counts
from torchrecon.physics.parts.plausibility import SINOGRAM_AXES, swapped_hint

# Beyond this, under a millionth of the tracer is left.
_MOST_HALF_LIVES = 20


@dataclass(eq=False, repr=False, kw_only=True)
class Timing(Part):
    """The frames of the image. With `half_life`, the image is corrected for decay to time 0.

    Attributes:
        came_corrected: The scan holds a correction for the decay since its first frame began.
    """

    frame_start: Tensor = None  # type: ignore[assignment]
    frame_duration: Tensor = None  # type: ignore[assignment]
    half_life: float | None = None
    came_corrected: bool = field(init=False, default=False)

    @property
    def exposure(self) -> Tensor:
        """The decays that an activity of 1 at time 0 gives in each frame, in s."""
        return self.frame_duration * self._left(self.frame_start, self.frame_duration)

    def interval(self, frame: int) -> tuple[float, float]:
        """Return a frame's start and its duration."""
        return float(self.frame_start[frame]), float(self.frame_duration[frame])

    def _left(self, start: Tensor, duration: Tensor) -> Tensor | float:
        """Return the mean of `2^(-t / half_life)` over each interval."""
        if self.half_life is None:
            return 1.0
        rate = math.log(2) / self.half_life
        if self.came_corrected:
            return (-rate * self.frame_start[0]).exp()
        return (-rate * start).exp() * -(-rate * duration).expm1() / (rate * duration)

    def _check_half_life(self) -> None:
        if self.half_life is None:
            return
        self.half_life = as_number("half_life", self.half_life, "s")
        self.findings += doubts_of_half_life(self.half_life)
        latest = float(self.frame_start.abs().max())
        if latest > _MOST_HALF_LIVES * self.half_life:
            raise InputError(
                f"A frame starts at {latest:g} s, over {_MOST_HALF_LIVES} times the half_life of "
                f"{self.half_life:g} s. Give half_life in s, and times from the injection."
            )

    def _check_frames(self, frames: int) -> None:
        start, duration = self.frame_start, self.frame_duration
        if start is not None:
            start = as_vector("frame_start", start, frames, "frame")
            cure = "Frames must be in time order."
            refuse_where("frame_start", start.diff() <= 0, "unsorted", cure)
        if duration is None:
            duration = 1.0
            self.notices.append("No frame_duration was given: each frame is taken to last 1 s.")
        duration = as_positive_vector("frame_duration", duration, frames, "frame")
        if start is None:
            start = duration.cumsum(0) - duration
        elif (start.diff() < 0.99 * duration[:-1]).any():
            self.notices.append("Frames overlap: check that frame_duration holds lengths, in s.")
        self.frame_start, self.frame_duration = start, duration
        self._check_half_life()


@dataclass(eq=False, repr=False, kw_only=True)
class FrameTiming(Timing):
    """A frame for each sinogram."""

    data: InitVar[Counts]

    def __post_init__(self, data: Counts) -> None:
        shape = tuple(data.counts.shape)
        for name in ("frame_start", "frame_duration"):
            given = 1 if getattr(self, name) is None else len(as_vector(name, getattr(self, name)))
            if given not in (1, shape[0]) and given in shape:
                raise InputError(
                    f"{name} has {given} values, but counts of shape {shape} has "
                    f"{shape[0]} frames.{swapped_hint(SINOGRAM_AXES)}"
                )
        self._check_frames(shape[0])


@dataclass(eq=False, repr=False, kw_only=True)
class ViewTiming(Timing):
    """A camera's views. Each distinct `view_start` is a frame; without them there is one."""

    view_start: Tensor | None = None
    view_duration: Tensor | None = None
    data: InitVar[Counts]

    def __post_init__(self, data: Counts) -> None:
        views = self._views = data.counts.shape[1]
        if self.view_duration is not None:
            self.view_duration = as_positive_vector(
                "view_duration", self.view_duration, views, "view"
            )
        if self.view_start is None:
            self._make_one_frame()
        else:
            self._make_frames(as_vector("view_start", self.view_start, views, "view"))
        self._check_half_life()

    @property
    def view_exposure(self) -> Tensor:
        """As `exposure`, for each view, or one value for all."""
        duration = self.frame_duration if self.view_duration is None else self.view_duration
        if self.view_start is None:
            return duration * self._left(self.frame_start, self.frame_duration)
        return duration * self._left(self.view_start, duration)

    def frame_of_view(self) -> Tensor:
        """Return the index of the frame in which each view was acquired."""
        if self.view_start is None:
            return torch.zeros(self._views, dtype=torch.int64)
        return torch.searchsorted(self.frame_start, self.view_start)

    def views_of_frames(self) -> list[Tensor]:
        """Return the indices of the views that were acquired in each frame."""
        frames = self.frame_of_view()
        return [(frames == frame).nonzero()[:, 0] for frame in range(len(self.frame_start))]

    def _make_frames(self, view_start: Tensor) -> None:
        starts, frame = view_start.unique(return_inverse=True)
        if self.view_duration is None:
            usual = (starts.diff() if len(starts) > 1 else starts.new_ones(1)).median()
            self.view_duration = usual.repeat(len(view_start))
            self.notices.append(
                f"No view_duration was given: each view is taken to last {float(usual):g} s."
            )
        durations = torch.zeros_like(starts).scatter_reduce(0, frame, self.view_duration, "amax")
        if (starts.diff() < 0.9 * durations[:-1]).any():
            self.notices.append(
                "Views overlap in time: check that view_start and view_duration are in s, and "
                "that heads which acquire together have exactly the same start."
            )
        self.view_start, self.frame_start, self.frame_duration = view_start, starts, durations

    def _make_one_frame(self) -> None:
        """Without `view_duration`, the frame's duration is that of each view."""
        start: Any = 0.0 if self.frame_start is None else self.frame_start
        duration: Any = self.frame_duration
        if duration is None and self.view_duration is None:
            self.notices.append("No view_duration was given: each view is taken to last 1 s.")
        if duration is None:
            duration = 1.0 if self.view_duration is None else self.view_duration.sum()
        each = "static SPECT scan (a dynamic one needs view_start)"
        self.frame_start = as_vector("frame_start", start, 1, each)
        self.frame_duration = as_positive_vector("frame_duration", duration, 1, each)
