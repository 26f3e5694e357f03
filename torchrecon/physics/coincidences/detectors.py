"""A scanner's crystals, and which pairs of them it records."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from torchrecon.geometry.ring_scanner import RingScanner
from torchrecon.geometry.sinogram_layout import SinogramLayout

# In mm: crystals closer than this along the axis lie in one ring.
_SAME_RING = 0.05
# Tables come in float32, so a pair on the edge of the field must not be lost to rounding.
_ROUNDING = 1e-3
_MOST_PARTNERS = 1024


class Detectors(ABC):
    """Crystals by number. In a ring scanner that is `ring * detectors + position`.

    Attributes:
        positions: `(numbers, 3)`, in mm.
        ring: The ring of each number.
        live: False for a gap, and for a number that only fills a ring.
        number: The number of each row of the scan's own table of crystals.
        views: The number of directions that `views_of` tells apart.
        fov_radius, max_ring_difference: Pairs beyond them are not recorded.
    """

    positions: Tensor
    ring: Tensor
    live: Tensor
    number: Tensor
    views: int
    fov_radius: float
    max_ring_difference: int

    @abstractmethod
    def views_of(self, pairs: Tensor) -> Tensor:
        """Return the direction of each pair `(n, 2)` as a view, or -1 if it is not recorded."""

    @abstractmethod
    def fan_sums(self, values: Tensor) -> Tensor:
        """Sum `(..., numbers)` over the crystals with which each crystal is in coincidence."""

    @cached_property
    def row(self) -> Tensor:
        """The row of each number in the scan's table; any row where it has none."""
        return self.by_number(torch.arange(len(self.number)))

    def by_number(self, values: Tensor) -> Tensor:
        """Turn `(..., rows of the table)` into `(..., numbers)`, with 0 where there is no row."""
        shape = *values.shape[:-1], len(self.positions)
        return values.new_zeros(shape).index_copy(-1, self.number, values)

    def numbered(self, rows: Tensor) -> Tensor:
        """Turn pairs of rows of the table into pairs of numbers, as int32."""
        return self.number.int().index_select(0, rows.flatten()).view_as(rows)

    def reach_of(self, pairs: Tensor) -> tuple[Tensor, Tensor]:
        """Return each pair's distance from the axis, and its ring difference."""
        first, second = pairs.unbind(-1)
        distance = axis_distance(self.positions[first, :2], self.positions[second, :2])
        return distance, (self.ring[first] - self.ring[second]).abs()

    def in_field(self, first_xy: Tensor, second_xy: Tensor) -> Tensor:
        """Tell which lines pass within `fov_radius` of the axis."""
        return axis_distance(first_xy, second_xy) <= self.fov_radius + _ROUNDING

    def sample(self, tries: int) -> tuple[Tensor, float]:
        """Return recorded pairs at random, always the same, and how many each stands for."""
        count = len(self.positions)
        pairs = torch.randint(count, (tries, 2), generator=torch.Generator().manual_seed(0))
        return pairs[self.views_of(pairs) >= 0], count**2 / 2 / tries


class RingDetectors(Detectors):
    """The crystals of a ring scanner. Without `fov_radius`, its own sinogram gives the field.

    Attributes:
        layout: Has one bin for each recorded pair.
    """

    def __init__(
        self,
        scanner: RingScanner,
        number: Tensor | None = None,
        fov_radius: float | None = None,
        max_ring_difference: int | None = None,
    ) -> None:
        self.scanner, self.positions, self.live = scanner, scanner.positions, scanner.live.flatten()
        self.ring = torch.arange(scanner.rings).repeat_interleave(scanner.detectors)
        self.number = torch.arange(len(self.positions)) if number is None else number
        self.layout = SinogramLayout(scanner, 1, mashing=1, max_ring_difference=max_ring_difference)
        self.views, self.max_ring_difference = self.layout.views, self.layout.max_ring_difference
        if fov_radius is not None:
            self.layout = self.layout.replace(bins=scanner.detectors - 1)
            self.layout = self.layout_within(fov_radius)
        widest = float(axis_distance(*self.layout.line_xy.unbind(2)).max())
        self.fov_radius = widest if fov_radius is None else min(fov_radius, widest)

    def layout_within(self, radius: float) -> SinogramLayout:
        """Return `layout` without the outer bins that are farther than this from the axis."""
        near = (axis_distance(*self.layout.line_xy.unbind(2)) <= radius + _ROUNDING).any(0)
        steps = (torch.arange(self.layout.bins) - self.layout.bins // 2).abs()
        return self.layout.replace(bins=min(2 * int((steps * near).max()) + 1, self.layout.bins))

    def views_of(self, pairs: Tensor) -> Tensor:
        count = self.scanner.detectors
        first, second = pairs.unbind(-1)
        views = self._views.flatten().index_select(0, first % count * count + second % count)
        apart = (first // count - second // count).abs() > self.max_ring_difference
        return views.masked_fill_(apart | ~(self.live[first] & self.live[second]), -1)

    def fan_sums(self, values: Tensor) -> Tensor:
        ring = torch.arange(self.scanner.rings)
        near = (ring[:, None] - ring).abs() <= self.max_ring_difference
        table = (values * self.live).unflatten(-1, self.scanner.live.shape)
        return (near.to(values) @ table @ (self._views >= 0).to(values)).flatten(-2) * self.live

    @cached_property
    def _views(self) -> Tensor:
        """The view of each two positions in a ring, or -1."""
        first, second = self.layout.detector_pairs.unbind(-1)
        inside = self.in_field(*self.layout.line_xy.unbind(2))
        views = torch.full((self.scanner.detectors,) * 2, -1, dtype=torch.int16)
        view = torch.where(inside, torch.arange(len(first))[:, None], -1).to(views)
        views[first, second] = views[second, first] = view
        return views


class TableDetectors(Detectors):
    """Crystals anywhere about the z axis. Each distinct z counts as a ring."""

    views = 240

    def __init__(
        self,
        positions: Tensor,
        fov_radius: float | None = None,
        max_ring_difference: int | None = None,
    ) -> None:
        self.positions, self.number = positions, torch.arange(len(positions))
        self.live = torch.ones(len(positions), dtype=torch.bool)
        z, order = positions[:, 2].sort()
        levels = (z.diff(prepend=z[:1]) > _SAME_RING).cumsum(0)
        self.ring = torch.empty_like(levels).index_copy(0, order, levels)
        self.fov_radius = min(fov_radius or math.inf, float(positions[:, :2].norm(dim=1).max()))
        self.max_ring_difference = int(levels[-1])
        if max_ring_difference is not None:
            self.max_ring_difference = min(max_ring_difference, self.max_ring_difference)

    def views_of(self, pairs: Tensor) -> Tensor:
        # In one order, so that rounding gives a pair one view whichever way it is listed.
        first, second = pairs.min(-1).values, pairs.max(-1).values
        start, end = self.positions[:, :2][first], self.positions[:, :2][second]
        turn = torch.atan2(*(end - start).unbind(-1)) / math.pi % 1
        near = (self.ring[first] - self.ring[second]).abs() <= self.max_ring_difference
        views = (turn * self.views).long() % self.views
        return views.masked_fill_(~(near & self.in_field(start, end)), -1)

    def fan_sums(self, values: Tensor) -> Tensor:
        partners, matrix = self._partners
        return values[..., partners] @ matrix.to(values) * (len(self.number) / len(partners))

    @cached_property
    def _partners(self) -> tuple[Tensor, Tensor]:
        """Some crystals, which stand for all in a fan, and which crystals each of them sees."""
        count = len(self.number)
        partners = torch.randperm(count, generator=torch.Generator().manual_seed(0))
        partners = partners[:_MOST_PARTNERS]
        seen = [
            self.views_of(torch.cartesian_prod(some, self.number)).view(-1, count) >= 0
            for some in partners.split(32)
        ]
        return partners, torch.cat(seen)


def axis_distance(first_xy: Tensor, second_xy: Tensor) -> Tensor:
    """Return how near each line comes to the z axis; infinity if it runs along it."""
    (x1, y1), (x2, y2) = first_xy.unbind(-1), second_xy.unbind(-1)
    length = torch.hypot(x2 - x1, y2 - y1)
    return torch.where(length > _SAME_RING, (x1 * y2 - x2 * y1).abs() / length, torch.inf)
