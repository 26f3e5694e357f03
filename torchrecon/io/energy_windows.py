"""The energy windows of a SPECT file: the one to reconstruct, and those that hold its scatter."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchrecon.errors import InputError, check_count

_SCATTER_NAME = re.compile(r"(?i)scat|(?<![a-z])sc\d*$")
# As shares of the photopeak's width: how far a side window may lie from it, and reach into it.
_WIDEST_GAP, _MOST_OVERLAP = 0.5, 0.1


@dataclass(frozen=True)
class EnergyWindow:
    """A window's name, and the `(lower, upper)` keV of each range of energies that it sums."""

    name: str = ""
    ranges: tuple[tuple[float, float], ...] = ()

    def __str__(self) -> str:
        ranges = " and ".join(f"{low} to {high} keV" for low, high in self.ranges)
        return ranges or self.name or "unnamed"

    @property
    def limits(self) -> tuple[float, float] | None:
        """The one range, if there is just one and it is a real one."""
        is_sound = len(self.ranges) == 1 and 0 < self.ranges[0][0] < self.ranges[0][1]
        return self.ranges[0] if is_sound else None


def choose_window(
    totals: Sequence[float], windows: Sequence[EnergyWindow], wanted: int | None, notices: list[str]
) -> int:
    """Return the index of the `wanted` window, counted from 1, or of the one with most counts.

    A window that is named for scatter is not chosen over another.
    """
    listed = "; ".join(f"{number}: {window}" for number, window in enumerate(windows, 1))
    if wanted is not None:
        if check_count("energy_window", wanted) > len(totals):
            raise InputError(f"There is no energy window {wanted}. The file has {listed}.")
        return wanted - 1
    peaks = [
        i for i, each in enumerate(windows) if totals[i] and not _SCATTER_NAME.search(each.name)
    ]
    index = max(peaks or range(len(totals)), key=lambda each: totals[each])
    if len(totals) > 1:
        others = "" if index == np.argmax(totals) else " of those not named for scatter"
        notices.append(
            f"Energy window {index + 1} has the most counts{others}, and is used ({listed}). "
            "Choose another with energy_window."
        )
    return index


def energy_fields(
    windows: Sequence[EnergyWindow],
    projections: Sequence[np.ndarray | None],
    chosen: int,
    notices: list[str],
) -> dict[str, Any]:
    """Return the `energy_range` of the chosen window, and the windows that lie beside it.

    `projections` has the counts of each window in the chosen one's order, or None.
    """
    peak = windows[chosen].limits
    if len(windows[chosen].ranges) > 1:
        notices.append(
            f"No photopeak was taken from the file, whose window sums {windows[chosen]}. An "
            "attenuation map must be for their mean, weighted by counts."
        )
    if peak is None:
        return {}
    usable = {
        each.limits: counts
        for each, counts in zip(windows, projections, strict=True)
        if each.limits and counts is not None
    }
    width = peak[1] - peak[0]
    sides = []
    for gap in (lambda side: peak[0] - side[1]), (lambda side: side[0] - peak[1]):
        near = [side for side in usable if -_MOST_OVERLAP <= gap(side) / width <= _WIDEST_GAP]
        sides += sorted(near, key=gap)[:1]
    if not sides or sides[0][0] > peak[0]:  # a window above says little without one below
        return {"energy_range": peak}
    counts = np.stack([np.asarray(usable[side]) for side in sides])
    return {"energy_range": peak, "scatter_windows": counts, "scatter_ranges": sides}
