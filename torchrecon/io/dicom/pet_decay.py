"""Whether a DICOM series is corrected for decay, and to what time."""

import numpy as np

from torchrecon.io.decay import ROUNDED_CLOCKS, implied_references, mean_time, same_reference
from torchrecon.io.dicom.own_series import own_series
from torchrecon.io.dicom.planes import Plane, numbers_of, of_each
from torchrecon.io.wall_clock import DAY, near


def is_corrected(plane: Plane, notices: list[str]) -> bool | None:
    """Return whether a plane is corrected for decay, if it says."""
    if (own := own_series(plane)) and own.corrections.get("decay") == "unknown":
        return None
    listed = plane.words("CorrectedImage")
    said = plane.words("DecayCorrection") or plane.words("DecayCorrected")
    if not said:
        return "DECY" in listed if listed else None
    corrected = said[0] not in ("NONE", "NO")
    if listed and corrected != ("DECY" in listed):
        notices.append(
            f"DecayCorrection is {said[0]}, but CorrectedImage {'lacks' if corrected else 'lists'} "
            "DECY. The first is believed."
        )
    return corrected


def reference_times(
    grid: np.ndarray,
    start: np.ndarray,
    duration: np.ndarray,
    injection: float | None,
    rate: float | None,
    notices: list[str],
) -> np.ndarray:
    """Return the time to which each plane is corrected, on the clock of `start`; NaN if unknown."""
    if own_series(grid[0, 0]):
        return np.full(grid.shape, grid[0, 0].clock("Series"))
    if grid[0, 0].words("DecayCorrection") == ["ADMIN"]:
        return np.full(grid.shape, np.nan if injection is None else injection)
    stated = of_each(grid, _stated_reference)
    if not np.isnan(stated).any():
        # An anonymiser that shifts the dates leaves those of private attributes alone.
        wrong_day = (stated > start + DAY / 2) | (
            stated < min(start.min(), injection or np.inf) - DAY / 2
        )
        return np.where(wrong_day, stated + near(stated.min(), start.min()) - stated.min(), stated)
    if grid[0, 0].words("DecayCorrection") != ["START"]:
        notices.append(
            "The file does not say to when it is corrected for decay: the start is taken."
        )
    series = np.array([str(plane.get("SeriesInstanceUID")) for plane in grid[:, 0]])
    references = np.empty(grid.shape)
    for own in (series == each for each in dict.fromkeys(series)):
        planes = grid[own], start[own], duration[own]
        found = _by_factors(*planes, injection, rate, notices)
        references[own] = _scan_start(*planes, rate, notices) if found is None else found
    return references


def _stated_reference(plane: Plane) -> float:
    """Return the reference of an enhanced file, or that which Siemens or GE keep privately."""
    private = plane.private(0x0071, 0x1022, "SIEMENS") or plane.private(0x0009, 0x100D, "GE")
    return plane.moment(plane.get("DecayCorrectionDateTime") or private)


def _series_time(plane: Plane, begin: float) -> float:
    """Return the series' time. Its date counts only where it shows that it was written later."""
    stated = plane.clock("Series")
    moment = near(stated, begin)
    is_later = begin >= DAY and stated > begin + DAY / 2 and moment < begin - ROUNDED_CLOCKS
    # A scan that runs past midnight may keep the date of its series.
    return stated if is_later and moment // DAY == begin // DAY else moment


def _by_factors(
    grid: np.ndarray,
    start: np.ndarray,
    duration: np.ndarray,
    injection: float | None,
    rate: float | None,
    notices: list[str],
) -> np.ndarray | float | None:
    """Return the event to which the DecayFactor of each plane leads back, if there is one."""
    factors = numbers_of(grid, "DecayFactor")
    if not rate or not (factors > 1).all() or not (duration > 0).all():
        return None
    begin, implied = float(start.min()), implied_references(factors, start, duration, rate)
    for reference in (begin, _series_time(grid[0, 0], begin), start):
        if same_reference(implied, reference, duration, rate):
            return reference
    if injection is not None and same_reference(implied, injection, duration, rate):
        notices.append("By DecayFactor the series is corrected to the injection, not to its start.")
        return injection
    notices.append("DecayFactor fits neither the series' time nor the acquisition's. Check them.")
    return None


def _scan_start(
    grid: np.ndarray,
    start: np.ndarray,
    duration: np.ndarray,
    rate: float | None,
    notices: list[str],
) -> float:
    """Return what START stands for. It should be SeriesTime, which workstations overwrite."""
    begin = float(start.min())
    series = _series_time(grid[0, 0], begin)
    within = mean_time(rate, duration) if rate else duration / 2
    if abs(series - begin) < ROUNDED_CLOCKS or np.isnan(series):
        return begin
    offsets = numbers_of(grid, "FrameReferenceTime") / 1000
    from_start = "GE" in str(grid[0, 0].get("Manufacturer", "")).upper().replace(",", " ").split()
    origins = [start - offsets, start + within - offsets][:: 1 if from_start else -1]
    if any((np.abs(origin - begin) < ROUNDED_CLOCKS).all() for origin in origins):
        return begin
    if series > begin:
        steady = [each for each in origins if np.ptp(each) < ROUNDED_CLOCKS and each.mean() < begin]
        series = float(steady[0].mean()) if steady else begin
    notices.append(
        "SeriesTime is not the start of the acquisition. The correction for decay is taken to "
        f"refer to {begin - series:.0f} s before the first frame."
    )
    return series
