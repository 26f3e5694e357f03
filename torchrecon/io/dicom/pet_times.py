"""When each plane of a DICOM series was measured, and to when it is corrected for decay."""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchrecon.io.decay import ROUNDED_CLOCKS, SAME_TIME, Decay, mean_time, settled_half_life
from torchrecon.io.dicom.own_series import own_series
from torchrecon.io.dicom.pet_decay import is_corrected, reference_times
from torchrecon.io.dicom.planes import Plane, numbers_of, of_each
from torchrecon.io.wall_clock import DAY, clock_notice, injection_of, near

_PHASES = (
    "TriggerTime",
    "NominalCardiacTriggerDelayTime",
    "NominalPercentageOfCardiacPhase",
    "NominalRespiratoryTriggerDelayTime",
    "NominalPercentageOfRespiratoryPhase",
)
_ORDER = ("FrameReferenceTime", "TemporalPositionIndex", *_PHASES, "ImageIndex", "InstanceNumber")
_DURATIONS = ("ActualFrame", "FrameAcquisition")


@dataclass(frozen=True)
class Times:
    """The times of a series in s: from the injection if that is known, or else from the scan.

    Attributes:
        start, duration: Of each plane, `(frames, slices)`.
        factors: What brings each plane to the one reference of `decay`.
    """

    decay: Decay
    start: np.ndarray | None = None
    duration: np.ndarray | None = None
    factors: np.ndarray | float = 1.0


def time_order(planes: list[Plane]) -> list[Plane]:
    """Return the planes of one slice in the order in which they were measured."""
    keys = [numbers_of(planes, name) for name in reversed(_ORDER)]
    return [
        planes[index] for index in np.lexsort(np.nan_to_num([*keys, acquisition_starts(planes)]))
    ]


def is_gated(grid: np.ndarray) -> bool:
    """Tell whether the frames of planes `(frames, slices)` are the phases of a cycle."""
    first, kinds = grid[0, 0], grid[0, 0].words("SeriesType") + grid[0, 0].words("ImageType")
    if any("GATED" in kind for kind in kinds) or first.number("NumberOfTimeSlots") > 1:
        return True
    phases = [np.nan_to_num(numbers_of(grid[:, 0], name)) for name in _PHASES]
    in_turn = (np.diff(acquisition_starts(grid[:, 0])) > 0).all()
    return "DYNAMIC" not in kinds and not in_turn and bool(np.ptp(phases, axis=1).any())


def read_times(grid: np.ndarray, gated: bool, notices: list[str]) -> Times:
    """Return the times and the decay state of planes `(frames, slices)`."""
    first = grid[0, 0]
    if first.get("Modality") in ("CT", "MR"):
        return Times(Decay())
    half_life = _half_life(first, notices)
    rate = math.log(2) / half_life if half_life else None
    decay = Decay(corrected=is_corrected(first, notices), half_life=half_life)
    duration = durations(grid)
    timed = bool((duration > 0).all())
    start = acquisition_starts(grid)
    if timed and not gated and (np.isnan(start).any() or (np.diff(start, axis=0) <= 0).any()):
        start = _inferred_starts(grid, start, duration, rate, notices)
    if np.isnan(start).any():
        return Times(decay)
    if timed and not gated and not np.ptp(start, axis=1).any():
        start = start + _bed_lags(grid, duration, notices)
    begin = float(start.min())
    end = float((start + duration).max()) if timed else math.inf
    injection = injection_of(
        first.clock("RadiopharmaceuticalStart"), begin, end, half_life, notices
    )
    zero = begin if injection is None else injection
    if injection is None and (own := own_series(first)):
        zero -= own.first_frame
    elif len(grid) > 1 and not gated:
        notices.append(clock_notice(begin, injection))
    times = Times(replace(decay, injection=None if injection is None else 0.0))
    if timed and not gated:
        times = replace(times, start=start - zero, duration=duration)
    if not decay.corrected or (injection is None and times.start is None):
        return times  # a reference needs a clock: that of the injection, or of the frames
    references = reference_times(grid, start, duration, injection, rate, notices) - zero
    return _with_reference(times, references, rate, notices)


def _with_reference(
    times: Times, references: np.ndarray, rate: float | None, notices: list[str]
) -> Times:
    """Return the times with one reference, although the planes may each have their own."""
    if np.isnan(references).any():
        return times
    common = float(references.min())
    times = replace(times, decay=replace(times.decay, reference=common))
    if np.ptp(references) < SAME_TIME:
        return times
    cure = "They are brought to the earliest." if rate else "Without a half-life, they stay so."
    notices.append(f"The planes are corrected for decay to different times. {cure}")
    return replace(times, factors=np.exp((rate or 0) * (references - common)))


def _half_life(plane: Plane, notices: list[str]) -> float | None:
    if len(plane.get("RadiopharmaceuticalInformationSequence", [])) > 1:
        notices.append("The file lists several injections. The first is used.")
    codes = plane.get("RadionuclideCodeSequence", [])
    nuclide = str(codes[0].get("CodeMeaning", "")) if codes else None
    return settled_half_life(plane.number("RadionuclideHalfLife"), nuclide, notices)


def durations(planes: np.ndarray | list[Plane]) -> np.ndarray:
    """Return for how long each plane was measured, or NaN."""
    stated = np.fmax(*(numbers_of(planes, f"{name}Duration") for name in _DURATIONS)) / 1000
    in_nm = of_each(planes, lambda plane: plane.get("Modality") == "NM")
    return np.where(in_nm, numbers_of(planes, "AcquisitionDuration"), stated)


def acquisition_starts(planes: np.ndarray | list[Plane]) -> np.ndarray:
    """Return when each plane's acquisition began. The date may be absent, or stay at midnight."""

    def began(plane: Plane) -> float:
        moment = plane.clock("FrameAcquisition")
        moment = plane.clock("Acquisition") if math.isnan(moment) else moment
        series = plane.clock("Series")
        return near(moment, series) if moment < DAY <= series else moment

    start = of_each(planes, began)
    if np.ptp(start // DAY) == 0 and np.ptp(start) > DAY / 2:
        return start + DAY * (start % DAY < DAY / 2)
    return start


def _bed_lags(grid: np.ndarray, duration: np.ndarray, notices: list[str]) -> np.ndarray | float:
    """Return how late each plane began in a pass whose planes all have its acquisition time."""
    began = numbers_of(grid, "FrameReferenceTime") / 1000 - duration / 2
    lags = began - began.min(1, keepdims=True)
    if not lags.max() > max(ROUNDED_CLOCKS, np.ptp(duration, axis=1).max()):
        return 0.0
    notices.append("The slices have one acquisition time: FrameReferenceTime tells them apart.")
    return lags


def _inferred_starts(
    grid: np.ndarray,
    stated: np.ndarray,
    duration: np.ndarray,
    rate: float | None,
    notices: list[str],
) -> np.ndarray:
    """Return the starts of frames that all have the series' acquisition time, or none."""
    known = [stated[0, 0], grid[0, 0].clock("Series"), 0.0]
    begin = next(each for each in known if not math.isnan(each))
    offsets = numbers_of(grid, "FrameReferenceTime") / 1000
    if np.isnan(offsets).any() or (np.diff(offsets, axis=0) <= 0).any():
        notices.append(
            "The files give no start for each frame: frames are taken to follow without gaps."
        )
        return np.nan_to_num(stated[0], nan=begin) + duration.cumsum(0) - duration
    # Makers put FrameReferenceTime at the start, at the mean of the decay, or in the middle.
    within = [0 * duration, duration / 2, *([mean_time(rate, duration)] if rate else [])]

    def misfit(start: np.ndarray) -> float:
        return abs(start.min()) + np.maximum(duration[:-1] - np.diff(start, axis=0), 0).max(
            initial=0
        )

    start = min((offsets - each for each in within), key=misfit)
    notices.append("The files give no start for each frame: it is taken from FrameReferenceTime.")
    return begin + start - start.min()
