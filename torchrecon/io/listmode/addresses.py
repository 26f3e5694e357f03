"""From the sinogram address of an event to its two crystals."""

import numpy as np

from torchrecon.geometry import SinogramLayout


class AddressBook:
    """The pairs of crystals in each bin of a layout.

    A compressed bin holds several, and the file does not say which one fired. Its events are dealt
    at random among the live ones, so binning them gives the scanner's own sinogram again.
    """

    def __init__(self, layout: SinogramLayout, seed: int = 0) -> None:
        live = layout.scanner.live
        live_rings, live_ends = live.any(1).numpy(), live.any(0).numpy()
        rings, planes = (each.numpy() for each in layout.ring_pairs)
        ends = layout.detector_pairs.numpy()
        view, bin_ = np.indices(ends.shape[:2])
        lines, ends = (view // layout.mashing * layout.bins + bin_).ravel(), ends.reshape(-1, 2)
        self._rings = _Choices(rings * live.shape[1], planes, live_rings[rings].all(1))
        self._ends = _Choices(ends, lines, live_ends[ends].all(1))
        self._lines = layout.views * layout.bins
        self._generator = np.random.default_rng(seed)

    @property
    def is_compressed(self) -> bool:
        """Whether a bin may hold more than one pair."""
        return self._rings.are_several or self._ends.are_several

    def crystals(self, addresses: np.ndarray) -> np.ndarray:
        """Return the crystal numbers `(n, 2)` of addresses in one time bin, as int32."""
        plane, line = np.divmod(addresses, self._lines)
        return self._rings.draw(plane, self._generator) + self._ends.draw(line, self._generator)


class _Choices:
    """Pairs in numbered groups. A group with no live pair offers its first one."""

    def __init__(self, pairs: np.ndarray, group: np.ndarray, live: np.ndarray) -> None:
        order = np.lexsort((~live, group))
        self._pairs = pairs[order].astype(np.int32)
        self._first = np.unique(group[order], return_index=True)[1]
        self._count = np.bincount(group, live).clip(min=1).astype(np.int32)
        self.are_several = len(self._first) < len(pairs)

    def draw(self, groups: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        if self.are_several:
            groups = self._first[groups] + generator.integers(self._count[groups])
        return self._pairs.take(groups, axis=0)
