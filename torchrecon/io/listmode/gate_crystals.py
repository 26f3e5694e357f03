"""A scanner's crystals, found from the hits in a GATE file, which does not describe them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from torchrecon.errors import InputError

# The levels of GATE's cylindricalPET and ecat systems, and how many volumes each may have.
ID_LIMITS = {
    "gantryID": 2**3,
    "rsectorID": 2**10,
    "moduleID": 2**10,
    "submoduleID": 2**10,
    "blockID": 2**10,
    "crystalID": 2**15,
    "layerID": 2**4,
}
# In mm: the step and the range of a rounded position, and how far two of one crystal may differ.
_STEP, _RANGE, _SAME_PLACE = 0.01, 2**20, 0.1
# In mm. Hits spread over a crystal of 14 mm by this much, and lie this far from its front face.
_WIDEST_SPREAD, _FARTHEST = 4.0, 25.0
_MOST_CRYSTALS, _FITTING_ROUNDS = 2**19, 30
_CURE = "Give the scanner's crystals as study.crystals=FILE, or name it with study.scanner."


class Crystals(ABC):
    """Numbers the hits as they are read. Their rows are known once all have been."""

    @abstractmethod
    def number(self, positions: np.ndarray, ids: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return an int32 for each hit. `positions` are `(hits, 3)` in mm."""

    @abstractmethod
    def finish(self, notices: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """Return the table of crystals, and the row of each number."""


class GivenCrystals(Crystals):
    """Each hit goes to the nearest crystal of a table, among those that are `live`."""

    def __init__(self, table: np.ndarray, live: np.ndarray) -> None:
        from scipy.spatial import KDTree

        self._table, self._rows, self._tree = table, np.flatnonzero(live), KDTree(table[live])

    def number(self, positions: np.ndarray, ids: Mapping[str, np.ndarray]) -> np.ndarray:
        distance, nearest = self._tree.query(positions)
        if (far := np.mean(distance > _FARTHEST)) > 0.01:
            raise InputError(
                f"{far:.0%} of the hits lie over {_FARTHEST:g} mm from every crystal that was "
                "given. Give this scanner's crystals, in mm and in GATE's axes."
            )
        return nearest.astype(np.int32)

    def finish(self, notices: list[str]) -> tuple[np.ndarray, np.ndarray]:
        return self._table, self._rows


class FoundCrystals(Crystals):
    """A crystal is a set of IDs, or else a position, and lies at the mean of its hits.

    Where the crystals are copies of one ring, each ring and each place in it gets the mean of all
    its hits. That removes the noise, and fills in the crystals that never counted.
    """

    def __init__(self) -> None:
        self._numbers: dict[int, int] = {}
        self._sums: np.ndarray = np.zeros((0, 7))  # of 1, of x, y and z, and of their squares
        self._has_ids = False

    def number(self, positions: np.ndarray, ids: Mapping[str, np.ndarray]) -> np.ndarray:
        if not self._numbers:
            self._has_ids = any(np.ptp(each) for each in ids.values())
        if self._has_ids:
            levels = [np.maximum(ids.get(name, 0), 0) for name in ID_LIMITS]
            keys = np.ravel_multi_index(levels, tuple(ID_LIMITS.values()))
        else:
            steps = (positions / _STEP).round().astype(np.int64) + _RANGE // 2
            keys = np.ravel_multi_index(tuple(steps.T), (_RANGE,) * 3)
        distinct, which = np.unique(keys, return_inverse=True)
        known = self._numbers
        numbers = np.array([known.setdefault(key, len(known)) for key in distinct.tolist()])[which]
        if len(known) > _MOST_CRYSTALS:
            raise InputError(f"The hits are not at the centres of crystals. {_CURE}")
        terms = np.ones(len(numbers)), *positions.T, *positions.T**2
        sums = np.column_stack([np.bincount(numbers, each, len(known)) for each in terms])
        sums[: len(self._sums)] += self._sums
        self._sums = sums
        return numbers.astype(np.int32)

    def finish(self, notices: list[str]) -> tuple[np.ndarray, np.ndarray]:
        hits = self._sums[:, 0]
        means = self._sums[:, 1:4] / hits[:, None]
        within = self._spread(means, max(hits.sum() - len(hits), 1))
        if within[2] > _WIDEST_SPREAD or (not self._has_ids and len(hits) > 0.95 * hits.sum()):
            raise InputError(f"Neither IDs nor positions tell the hits' crystals apart. {_CURE}")
        ring, place = self._by_ids(means) if self._has_ids else _by_position(means)
        z, xy = _mean_by(ring, means[:, 2:], hits), _mean_by(place, means[:, :2], hits)
        spread = self._spread(np.hstack([xy[place], z[ring]]), hits.sum())
        rows, size = ring * len(xy) + place, len(z) * len(xy)
        # Even counting would have reached so many. Staggered rings reach half of them at most.
        is_filled = len(np.unique(rows)) > 0.55 * size * -np.expm1(-hits.sum() / size)
        if (spread > 1.5 * within + _SAME_PLACE).any() or not (self._has_ids or is_filled):
            notices.append(
                f"The file does not describe its scanner. The {len(hits):,} crystals that counted "
                f"form no rings, and any others are unknown, which biases the image. {_CURE}"
            )
            return means, np.arange(len(means))
        silent = size - len(np.unique(rows))
        notices.append(
            f"The file does not describe its scanner. Its hits show {len(z)} rings of {len(xy)} "
            f"crystals{f', of which {silent:,} never counted and are taken to work' * bool(silent)}"
            f". A ring, or a place in the ring, without any hit is unknown. {_CURE}"
        )
        return np.hstack([np.tile(xy, (len(z), 1)), z.repeat(len(xy), 0)]), rows

    def _spread(self, centres: np.ndarray, freedom: float) -> np.ndarray:
        """Return the hits' rms distance from their crystals' `centres`, along x, y and z."""
        hits, sums, squares = np.split(self._sums, [1, 4], axis=1)
        return np.sqrt((squares - 2 * centres * sums + hits * centres**2).sum(0).clip(0) / freedom)

    def _by_ids(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each crystal's ring and its place in it.

        Each level adds its own step along z, and counts round the ring first.
        """
        levels = np.unravel_index(list(self._numbers), tuple(ID_LIMITS.values()))
        hits, left = self._sums[:, 0], means[:, 2:].copy()
        shifts = np.zeros((len(levels), len(hits)))
        for _ in range(_FITTING_ROUNDS):
            for shift, ids in zip(shifts, levels, strict=True):
                step = _mean_by(ids, left, hits)[ids]
                shift += step[:, 0]
                left -= step
        half_crystal = 1.7 * self._spread(means - left, hits.sum())[2] + _SAME_PLACE
        parts = []
        for shift, ids in zip(shifts, levels, strict=True):
            moved = ids[np.abs(shift - shift[ids.argmin()]) > half_crystal]
            parts.append(np.divmod(ids, moved.min() if len(moved) else ids.max() + 1))
        along, around = zip(*parts, strict=True)
        return _classes(*along), _classes(*around)


def _by_position(means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y, z = (_levels(each) for each in means.T)
    return z, _classes(x, y)


def _levels(values: np.ndarray) -> np.ndarray:
    """Number values in ascending order, with one number for those that differ by rounding."""
    distinct, which = np.unique(values, return_inverse=True)
    return np.r_[0, np.diff(distinct) > 2 * _STEP].cumsum()[which]


def _classes(*columns: np.ndarray) -> np.ndarray:
    return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()


def _mean_by(group: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sums = np.column_stack([np.bincount(group, weights * each) for each in values.T])
    return sums / np.bincount(group, weights).clip(1)[:, None]
