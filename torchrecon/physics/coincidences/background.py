"""Randoms and scatter, kept small and expanded only for the events or bins in hand."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchrecon.geometry.pair_sums import PairSums
from torchrecon.geometry.sinogram_layout import SinogramLayout
from torchrecon.kernels.devices import moved_like
from torchrecon.kernels.lines import MM_PER_PS
from torchrecon.operators.cache import Cache, Same
from torchrecon.physics.coincidences.pairs import Pairs
from torchrecon.physics.coincidences.randoms import total_randoms
from torchrecon.physics.coincidences.response import Response
from torchrecon.physics.coincidences.terms import Scatter

# The scatter's total comes from this many pairs, to about 0.2%.
_SAMPLED_PAIRS = 2**19


@dataclass(frozen=True, eq=False)
class Background:
    """The counts that are no true coincidences, on the CPU.

    Attributes:
        exposure: Of each frame, times any factor on its counts.
        singles: `(frames, numbers)`; their product is a pair's randoms. 0 for a dead crystal.
        window: The range of time differences over which randoms spread, in ps.
    """

    response: Response
    exposure: Tensor
    singles: Tensor | None = None
    window: float | None = None
    scatter: Scatter | None = None
    _cache: Cache = field(init=False, default_factory=Cache)

    @property
    def is_zero(self) -> bool:
        """Whether there are neither randoms nor scatter."""
        return self.singles is None and self.scatter is None

    def at_events(self, frame: int, pairs: Pairs, tof: Tensor | None, efficiency: Tensor) -> Tensor:
        """Return the counts of each event's pair, per mm along the line if it has a `tof`."""
        counts = torch.zeros_like(efficiency)
        if self.singles is not None:
            length = 1.0 if tof is None or self.window is None else self.window * MM_PER_PS
            counts += pairs.product(self.singles[frame].to(counts)) / length
        if self.scatter is not None:
            scattered = self.scatter.at_lines(frame, *self._ends(pairs), tof)
            counts += float(self.exposure[frame]) * efficiency * scattered.to(counts)
        return counts

    def at_bins(self, layout: SinogramLayout, views: Tensor, gain: Tensor) -> Tensor:
        """Return the counts of these views' bins, whose `gain` is efficiency times exposure."""
        counts = gain.new_zeros(())
        if (singles := self.singles) is not None:
            key = Same(layout), gain.device, gain.dtype
            rates, sums, shares = self._cache.get(key, lambda: self._tables(singles, layout, gain))
            counts = sums.of_products(rates, views)
            if layout.tof_bins:
                counts = counts[:, None] * shares.view(-1, 1, 1, 1)
        if self.scatter is not None:
            scattered = self.scatter.at_bins(layout, views, gain.device)
            counts = torch.addcmul(counts, gain, scattered.to(gain))
        return counts

    @cached_property
    def totals(self) -> dict[str, Tensor]:
        """The `randoms` and the `scatter` of each frame, where there are any."""
        detectors, totals = self.response.detectors, {}
        if self.singles is not None:
            totals["randoms"] = total_randoms(self.singles, detectors)
        if self.scatter is not None:
            numbers, stands_for = detectors.sample(_SAMPLED_PAIRS)
            pairs = Pairs(detectors, numbers)
            efficiency, ends = stands_for * self.response.efficiency(pairs), self._ends(pairs)
            scattered = (self.scatter.at_lines(k, *ends, None) for k in range(self.scatter.frames))
            sums = torch.stack([(efficiency * each).sum() for each in scattered])
            totals["scatter"] = self.exposure * sums
        return totals

    def _ends(self, pairs: Pairs) -> tuple[Tensor, Tensor]:
        positions = pairs.detectors.positions.to(self.response.crystals)
        first, second = (positions.index_select(0, each) for each in pairs.numbers.unbind(1))
        return first, second

    def _tables(
        self, singles: Tensor, layout: SinogramLayout, like: Tensor
    ) -> tuple[Tensor, PairSums, Tensor]:
        """Return what expands the randoms into bins, on the device of `like`."""
        shares = moved_like(self._shares_of_time(layout), like)
        return moved_like(singles, like), layout.pair_sums(like.device), shares

    def _shares_of_time(self, layout: SinogramLayout) -> Tensor:
        """Return the share of the window in each time bin. The outer two have no outer edge."""
        width, centres = layout.tof_bin_width or 0.0, layout.tof_centres
        window = self.window or width * len(centres)
        below = ((centres[1:] - width / 2) / window + 0.5).clamp(0, 1)
        return below.diff(prepend=below.new_zeros(1), append=below.new_ones(1))
