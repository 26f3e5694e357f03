"""The coincidences in PETSIRD's time blocks, gathered into lists."""

import math
from collections import Counter
from itertools import groupby
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.limits import check_memory
from torchrecon.io.listmode.petsird_scanner import ModuleType
from torchrecon.kernels.lines import MM_PER_PS
from torchrecon.operators.transforms.blur import FWHM_PER_SIGMA

MS_PER_S = 1000
_EVENTS_AT_ONCE, _BYTES_AN_EVENT = 2**17, 32


class Coincidences:
    """The prompts, or the delayed events, of a file.

    Blocks may last only a millisecond, so their events are decoded together, a batch at a time.

    Args:
        edges: For prompts, the time bins' edges in mm, of each two types of module.

    Attributes:
        by_bin: The number of events in each `(type, type, time bin)`.
        rejected: The number of events in energy windows that are not used.
    """

    def __init__(self, types: list[ModuleType], edges: list[list[np.ndarray]] | None) -> None:
        self._types, self._edges = types, edges
        self._waiting: list[tuple[int, ...]] = []
        self._runs: list[tuple[int, ...]] = []
        self._parts: dict[str, list[np.ndarray]] = {"pairs": [], "time": [], "tof": []}
        self.by_bin: Counter[tuple[int, int, int]] = Counter()
        self.count = self.rejected = 0

    def add(self, lists: list[list[list[Any]]], interval: Any) -> None:
        """Take the events of a block, by their two types of module."""
        if len(lists) > len(self._types):
            # The library's own generator writes each type's row as often as it has entries.
            lists = [next(same) for _, same in groupby(lists, lambda row: list(map(len, row)))]
        if any(lists[len(self._types) :]) or any(any(row[a + 1 :]) for a, row in enumerate(lists)):
            raise InputError(
                "The events are not listed by pairs of module types, the larger first. Export the "
                "file again."
            )
        for a, row in enumerate(lists):
            for b, events in enumerate(row):
                self._waiting += [(*event.detection_bins, event.tof_idx) for event in events]
                self._runs.append((len(events), a, b, interval.start, interval.stop))
        if len(self._waiting) + len(self._runs) >= _EVENTS_AT_ONCE:
            self._decode()

    def finish(self) -> dict[str, np.ndarray]:
        """Return the `pairs` of rows, their `time` in s, and for prompts their `tof` in ps."""
        self._decode()
        parts = self._parts
        return {name: np.concatenate(parts.pop(name)) for name in list(parts) if parts[name]}

    def _decode(self) -> None:
        events, runs = np.array(self._waiting, np.int64), np.array(self._runs, np.int64)
        self._waiting, self._runs = [], []
        if not len(events):
            return
        self.count += len(events)
        check_memory(_BYTES_AN_EVENT * self.count, f"A list of over {self.count:,} events")
        length, a, b, start, stop = runs.repeat(runs[:, 0], axis=0).T
        # An event has no time of its own, so those of a block are spread evenly over it.
        place = np.arange(len(events)) - (runs[:, 0].cumsum() - runs[:, 0]).repeat(runs[:, 0])
        time = (start + (stop - start) * (place + 0.5) / length) / MS_PER_S
        pairs, kept = self._crystals(events[:, :2], np.column_stack([a, b]))
        self.rejected += int((~kept).sum())
        block = np.r_[0, np.diff(start) != 0].cumsum()
        order = np.lexsort((time, block))
        order = order[kept[order]]
        self._parts["pairs"].append(pairs[order])
        self._parts["time"].append(time[order])
        if self._edges is not None:
            self._parts["tof"].append(self._flight_times(a[order], b[order], events[order, 2]))

    def _crystals(self, bins: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of detection bins, and which events have both in a used window."""
        rows, used = np.full_like(bins, -1, np.int32), np.zeros_like(bins, bool)
        for index, each in enumerate(self._types):
            own = (kinds == index) & (bins < each.modules * each.bins)
            crystal, window = np.divmod(bins[own], len(each.used))
            rows[own], used[own] = each.first_row + crystal, each.used[window]
        if (rows < 0).any():
            raise InputError(
                f"An event names detection bin {bins[rows < 0][0]}, outside the scanner. The file "
                "is damaged, or its header is that of another."
            )
        return rows, used[:, 0] & used[:, 1]

    def _flight_times(self, a: np.ndarray, b: np.ndarray, bins: np.ndarray) -> np.ndarray:
        tof = np.zeros(len(bins), np.float32)
        for first, row in enumerate(self._edges or ()):
            for second, edges in enumerate(row):
                own, middles = (a == first) & (b == second), (edges[:-1] + edges[1:]) / 2
                if len(middles) > 1 and bins[own].max(initial=0) >= len(middles):
                    raise InputError(
                        f"An event names time bin {bins[own].max()}, but the header has "
                        f"{len(middles)}. The file is damaged, or its header is that of another."
                    )
                index = bins[own] * (len(middles) > 1)
                tof[own] = middles[index] / MM_PER_PS if len(middles) else 0
                counts = enumerate(np.bincount(index).tolist())
                self.by_bin += Counter({(first, second, each): n for each, n in counts})
        return tof


def timing_fields(
    scanner: Any, prompts: Coincidences, tof: np.ndarray, given: Any, notices: list[str]
) -> dict[str, Any]:
    """Return `event_tof` and what belongs to it, or nothing. `given` is the user's resolution."""
    edges = {(a, b): scanner.tof_bin_edges[a][b].edges for a, b, _ in prompts.by_bin}
    timed = [len(each) > 2 for each in edges.values()]
    if not timed or not all(timed):
        if any(timed):
            notices.append("Only some types of module have time of flight, so it is not used.")
        return {}
    windows = {float(each[-1] - each[0]) / MM_PER_PS for each in edges.values()}
    fields = {"event_tof": tof, "coincidence_window": max(windows)}
    stated = {(a, b): _stated_resolution(scanner, a, b) for a, b in edges}
    if len(windows) > 1 or len(set(stated.values())) > 1:
        notices.append(
            "The types of module differ in their timing. All events get the mean resolution and "
            "the widest coincidence window."
        )
    if given is not None:
        return fields
    if not min(stated.values()) > 0:
        notices.append(
            "The header has no timing resolution, so time of flight is not used. Give "
            "study.tof_resolution in ps to use it."
        )
        return {}
    # An even spread over a bin adds a twelfth of its squared width to the variance.
    squares = (
        n * (stated[a, b] ** 2 + (FWHM_PER_SIGMA * float(np.diff(edges[a, b])[each])) ** 2 / 12)
        for (a, b, each), n in prompts.by_bin.items()
    )
    return fields | {"tof_resolution": math.sqrt(sum(squares) / prompts.by_bin.total()) / MM_PER_PS}


def _stated_resolution(scanner: Any, a: int, b: int) -> float:
    table = scanner.tof_resolution
    return float(table[a][b]) if a < len(table) and b < len(table[a]) else 0.0
