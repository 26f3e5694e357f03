"""The frames that are cut from the times of list-mode events."""

from dataclasses import InitVar, dataclass

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.physics.conversion import as_vector
from torchrecon.physics.parts.events import Events
from torchrecon.physics.parts.timing import Timing

# A pause is a silence if so many events would have come in it, at the rate of their neighbours.
_MISSED_EVENTS, _NEIGHBOURS = 50, 200
# A tracer that arrives speeds up the events by more than this, from one such group to the next.
_ARRIVAL = 1.4
_SAMPLED_TIMES = 2**18
_NOTABLE_SHARE = 0.01


@dataclass(eq=False, repr=False, kw_only=True)
class EventTiming(Timing):
    """Frames cut from the events' times. Without any, one frame holds all the events.

    Attributes:
        counted: False for a frame in which the scanner did not count. It measured nothing, and
            so must not pull its neighbours or a kinetic model towards 0.
    """

    data: InitVar[Events]

    def __post_init__(self, data: Events) -> None:
        times = data.event_time
        if times is not None:
            self._fill_from(float(times[0]), float(times[-1]))
        starts = as_vector("frame_start", 0 if self.frame_start is None else self.frame_start)
        lengths = self._lengths()
        if len(starts) == 1:
            self.frame_start = starts = starts + lengths.cumsum(0) - lengths
        self._check_frames(len(starts))
        self.counted = torch.ones(len(starts), dtype=torch.bool)
        if times is None and len(starts) > 1:
            raise InputError(
                f"Cutting {len(starts)} frames needs event_time: each event's time in s. "
                "Or give one frame_duration for all the events."
            )
        if times is not None:
            self._check_coverage(times)
        if times is not None and data.delayed is not None:
            self._check_delayed(times, data.delayed_time)

    @property
    def exposure(self) -> Tensor:
        return super().exposure * self.counted

    def ranges(self, times: Tensor | None, count: int) -> list[slice]:
        """Return the part of `count` ascending times that lies in each frame.

        A frame includes its end unless the next begins there.
        """
        if times is None:
            return [slice(0, count)] * len(self.frame_start)
        start, end = self.frame_start.to(times), (self.frame_start + self.frame_duration).to(times)
        joined = torch.isclose(end, start.roll(-1), rtol=1e-6, atol=1e-9)
        joined[-1] = False
        first = torch.searchsorted(times, start)
        last = torch.where(joined, first.roll(-1), torch.searchsorted(times, end, right=True))
        return list(map(slice, first.tolist(), last.tolist()))

    def seconds_within(self, begin: Tensor, end: Tensor) -> Tensor:
        """Return how much of each frame lies in some intervals, in s."""
        start, stop = self.frame_start[:, None], (self.frame_start + self.frame_duration)[:, None]
        return (torch.minimum(stop, end) - torch.maximum(start, begin)).clamp_min(0).sum(1)

    def _lengths(self) -> Tensor:
        given = self.frame_duration
        return as_vector("frame_duration", 1 if given is None else given)

    def _fill_from(self, first: float, last: float) -> None:
        if self.frame_start is None:
            # A scan that starts with the injection waits some seconds for its first event.
            long_enough = self.frame_duration is not None and self._lengths().sum() > 0.99 * last
            from_zero = first >= 0 and (first < 0.05 * last or long_enough)
            self.frame_start = start = 0.0 if from_zero else first
            if start:
                self.notices.append(f"No frame_start was given: the first event is at {start:g} s.")
        if self.frame_duration is None:
            starts = as_vector("frame_start", self.frame_start)
            if last > starts[-1]:
                self.frame_duration = starts.diff(append=starts.new_tensor([last]))
                self.notices.append(
                    f"No frame_duration was given: the last frame ends with the last event, at "
                    f"{last:g} s."
                )

    def _check_coverage(self, times: Tensor) -> None:
        sizes = torch.tensor([each.stop - each.start for each in self.ranges(times, len(times))])
        span = f"The events run from {_span(times)}."
        if not sizes.any():
            raise InputError(f"No event lies in any frame. {span} Give the frames in s.")
        if not sizes.all():
            self.findings.append(f"No events lie in frame {_numbers(sizes == 0)}. {span}")
        if (outside := len(times) - int(sizes.sum())) > 0:
            self.findings.append(f"{outside:,} events lie in no frame. {span}")
        silent = self._silent_shares(times)
        self.counted = (sizes > 0) | (silent < 1 - _NOTABLE_SHARE)
        silent = silent * (sizes > 0)
        if silent.max() > _NOTABLE_SHARE:
            self.findings.append(
                f"No events come in up to {silent.max():.0%} of frame "
                f"{_numbers(silent > _NOTABLE_SHARE)}. If the scanner did not count then, the "
                f"activity is too low. {span}"
            )

    def _check_delayed(self, times: Tensor, delayed: Tensor | None) -> None:
        if delayed is None:
            self.findings.append(
                "No delayed_time was given: the randoms are taken to be steady over the scan."
            )
            return
        # Randoms fall as the square of the activity, so only a large difference is a fault.
        ours, theirs = (float(each[-1] - each[0]) for each in (times, delayed))
        shared = float(min(times[-1], delayed[-1]) - max(times[0], delayed[0]))
        if len(delayed) > _NEIGHBOURS and shared < 0.8 * max(ours, theirs):
            self.findings.append(
                f"The delayed events run from {_span(delayed)}, but the prompts from "
                f"{_span(times)}. If their clocks differ or some are lost, the randoms are wrong."
            )

    def _silent_shares(self, times: Tensor) -> Tensor:
        """Return the share of each frame in which the events pause for too long to be chance."""
        ticks = times[:: 1 + len(times) // _SAMPLED_TIMES].double().unique_consecutive()
        ends = self.frame_start[:1], ticks, (self.frame_start + self.frame_duration)[-1:]
        if (reach := min(_NEIGHBOURS, (len(ticks) - 1) // 2)) < 1:
            return torch.zeros_like(self.frame_start)
        spacing = (ticks[reach:] - ticks[:-reach]) / reach
        none = spacing.new_zeros(reach + 1)
        usual = torch.maximum(torch.cat([none, spacing]), torch.cat([spacing, none]))
        edges = torch.cat(ends)
        silent = (usual > 0) & (edges.diff() > _MISSED_EVENTS * usual)
        silent[0] &= spacing[0] < _ARRIVAL * spacing[reach]
        return self.seconds_within(edges[:-1][silent], edges[1:][silent]) / self.frame_duration


def _span(times: Tensor) -> str:
    return f"{float(times[0]):g} to {float(times[-1]):g} s"


def _numbers(frames: Tensor) -> str:
    return ", ".join(str(index + 1) for index in frames.nonzero()[:, 0].tolist())
