"""The order of a ring scanner's sinogram: which lines and which crystals each bin stands for."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError, check_count, check_flag, check_positive
from torchrecon.geometry.grid import check_indices
from torchrecon.geometry.named_scanners import named_scanner
from torchrecon.geometry.pair_sums import PairSums
from torchrecon.geometry.ring_scanner import RingScanner, on_circle
from torchrecon.geometry.segments import check_segments, plane_table, segments_of_span

Views = Tensor | Sequence[int] | None

_STORED = ("segments", "mashing", "bins", "bin_size", "tof_bins", "tof_bin_width")


class SinogramLayout:
    """The bins of a sinogram `([tof bins,] planes, views, bins)`.

    With `t = bin - bins // 2` and N positions in a ring, an unmashed view joins the positions
    `d1 = view + floor(t / 2)` and `d2 = view - floor((t + 1) / 2) + N / 2`, modulo N. A segment
    holds a range of `ring2 - ring1`, and has a plane for each `ring1 + ring2`, ascending. Time bins
    ascend in `t_first - t_second` and are centred on 0; the outermost two have no outer edge.
    What is not given is the scanner's own, but time bins must be asked for.

    Args:
        scanner: A `RingScanner`, or a name.
        span: The ring differences in a segment. Segments are stored in the order 0, -1, +1, ...
        max_ring_difference: The largest that is kept.
        segments: Each segment's `(least, most)` ring difference in stored order, in place of those.
        mashing: The neighbouring views that are summed. The last view takes what is left.
        bins: The bins in a view. N - 1 of them hold every pair of positions.
        bin_size: In mm, for an arc-corrected sinogram: bin `t` lies `t * bin_size` from the axis.
        view_offset: Turns the scanner, and so every view, by this angle in radians.
        tof: Whether to have the scanner's own time bins.
        tof_bins, tof_bin_width: Another number of time bins, and their width in ps. A number alone
            divides the scanner's own range of times.
    """

    def __init__(
        self,
        scanner: RingScanner | str,
        span: int | None = None,
        *,
        max_ring_difference: int | None = None,
        segments: Sequence[tuple[int, int]] | None = None,
        mashing: int | None = None,
        bins: int | None = None,
        bin_size: float | None = None,
        view_offset: float = 0.0,
        tof: bool = False,
        tof_bins: int | None = None,
        tof_bin_width: float | None = None,
    ) -> None:
        scanner = named_scanner(scanner)
        self.scanner = scanner.rotated(view_offset) if view_offset else scanner
        if segments is None:
            segments = segments_of_span(
                check_count("span", _given(span, scanner.span)),
                _max_ring_difference(scanner, max_ring_difference),
            )
        elif span is not None or max_ring_difference is not None:
            raise InputError("Give either segments, or span and max_ring_difference.")
        self.segments = check_segments(segments, scanner.rings)
        self.plane_of_rings, self.segment_sizes = plane_table(self.segments, scanner.rings)
        self.planes = sum(self.segment_sizes)
        self.mashing = check_count("mashing", _given(mashing, scanner.mashing))
        if self.mashing > max(scanner.detectors // 4, 1):
            raise InputError(f"mashing={mashing} leaves too few views of {scanner!r}.")
        self.views = math.ceil(scanner.detectors // 2 / self.mashing)
        self.bins = check_count("bins", _given(bins, scanner.bins, scanner.detectors - 1))
        self.bin_size = None if bin_size is None else check_positive("bin_size", bin_size)
        self._check_width()
        self.tof_bins, self.tof_bin_width = _time_bins(scanner, tof, tof_bins, tof_bin_width)

    @property
    def shape(self) -> tuple[int, ...]:
        """`([tof bins,] planes, views, bins)`."""
        return (*([self.tof_bins] if self.tof_bins else []), self.planes, self.views, self.bins)

    @property
    def max_ring_difference(self) -> int:
        """The largest ring difference of any segment, either way."""
        return max(max(-least, most) for least, most in self.segments)

    @cached_property
    def tof_centres(self) -> Tensor:
        """`(tof bins,)`: the middle of each time bin in ps; empty without time bins."""
        count = self.tof_bins or 0
        return (torch.arange(count).double() - (count - 1) / 2) * (self.tof_bin_width or 0)

    @property
    def angles(self) -> Tensor:
        """`(views,)`: the angle `a` of each view, whose lines are `x cos a + y sin a = s`.

        Without arc correction, the bins of odd `t` lie half an unmashed view behind it.
        """
        unmashed = torch.arange(self.scanner.detectors // 2)
        middle = _group_means(unmashed.double(), unmashed // self.mashing)
        return self.scanner.start_angle + middle * (2 * math.pi / self.scanner.detectors)

    @property
    def bin_positions(self) -> Tensor:
        """`(bins,)`: each bin's signed distance `s` from the axis in mm, on a circular ring."""
        t = torch.arange(self.bins).double() - self.bins // 2
        if self.bin_size:
            return t * self.bin_size
        return self.scanner.radius * (t * (math.pi / self.scanner.detectors)).sin()

    @cached_property
    def ring_pairs(self) -> tuple[Tensor, Tensor]:
        """Each `(ring1, ring2)` that is kept, as `(pairs, 2)` in order of plane, and its plane."""
        pairs = (self.plane_of_rings >= 0).nonzero()
        planes, order = self.plane_of_rings[pairs[:, 0], pairs[:, 1]].sort(stable=True)
        return pairs[order], planes

    @cached_property
    def detector_pairs(self) -> Tensor:
        """`(unmashed views, bins, 2)`: the positions `(d1, d2)` that each bin joins."""
        if self.bin_size:
            raise InputError("The bins of an arc-corrected sinogram are not pairs of crystals.")
        count = self.scanner.detectors
        view, t = torch.arange(count // 2)[:, None], torch.arange(self.bins) - self.bins // 2
        return torch.stack([view + t // 2, view - (t + 1) // 2 + count // 2], dim=-1) % count

    @cached_property
    def plane_z(self) -> Tensor:
        """`(planes, 2)`: the z of each plane's first and second end, as its ring pairs' mean."""
        pairs, planes = self.ring_pairs
        return _group_means(self.scanner.ring_z[pairs], planes)

    @cached_property
    def line_xy(self) -> Tensor:
        """`(views, bins, 2, 2)`: the `(x, y)` of each bin's first and second end."""
        if self.bin_size:
            turn = (self.bin_positions / self.scanner.radius).asin()
            ends = self.angles[:, None, None] + torch.stack([turn, math.pi - turn], dim=-1)
            return on_circle(ends, self.scanner.radius)
        ends = self.scanner.ring_xy[self.detector_pairs]
        if self.mashing == 1:
            return ends
        view = torch.arange(len(ends)) // self.mashing
        mean, radius = _group_means(ends, view), _group_means(ends.norm(dim=-1), view)
        return mean * (radius / mean.norm(dim=-1))[..., None]

    def endpoints(self, views: Views = None) -> tuple[Tensor, Tensor]:
        """Return the first and the second end of each line, as `(planes, views, bins, 3)` in mm."""
        xy = self.line_xy[self.check_views(views)]
        ends = xy.new_empty(2, self.planes, *xy.shape[:2], 3)
        ends[..., :2] = xy.movedim(2, 0)[:, None]
        ends[..., 2] = self.plane_z.T[:, :, None, None]
        return ends[0], ends[1]

    def check_views(self, views: Views) -> Tensor:
        """Return a list of views as a tensor; None stands for all of them."""
        if views is None:
            return torch.arange(self.views)
        return check_indices("views", views, self.views).reshape(-1)

    def bin_of(self, pairs: Any, tof: Any = None) -> Tensor:
        """Return the flat address of each pair of crystals `(..., 2)`, or -1 where it has no bin.

        `tof` is `t_first - t_second` in ps. Without it, the address is that in one time bin.
        """
        plane, line, swapped = self._look_up(pairs)
        address = plane * (self.views * self.bins) + line
        if tof is not None and self.tof_bins and self.tof_bin_width:
            time = torch.from_numpy(np.asarray(tof).astype(np.float64))
            if time.shape != address.shape or not time.isfinite().all():
                raise InputError("tof must be one finite time for each pair of crystals.")
            index = torch.where(swapped, -time, time) / self.tof_bin_width + self.tof_bins / 2
            address += index.clamp_(0, self.tof_bins - 1).long() * math.prod(self.shape[-3:])
        return address.masked_fill_((plane < 0) | (line < 0), -1)

    def view_of(self, pairs: Any) -> Tensor:
        """Return the view of each pair of crystals `(..., 2)`, or -1 where it has no bin."""
        plane, line, _ = self._look_up(pairs)
        return (line // self.bins).masked_fill_(plane < 0, -1)

    def pairs_of(self, addresses: Any) -> Tensor:
        """Return the crystals `(..., 2)` of flat addresses, where each bin has one pair."""
        rings = self.ring_pairs[0]
        if len(rings) != self.planes or self.mashing != 1:
            raise InputError("Only a sinogram of span 1 without mashing has one pair in each bin.")
        address, lines = (
            check_indices("addresses", addresses, math.prod(self.shape)),
            self.shape[-2:],
        )
        plane, line = address // math.prod(lines) % self.planes, address % math.prod(lines)
        return (rings * self.scanner.detectors)[plane] + self.detector_pairs.view(-1, 2)[line]

    def tof_of(self, addresses: Any) -> Tensor:
        """Return the middle of the time bin of flat addresses, in ps."""
        if not self.tof_bins:
            raise InputError("This sinogram has no time bins.")
        address = check_indices("addresses", addresses, math.prod(self.shape))
        return self.tof_centres[address // math.prod(self.shape[-3:])]

    def sum_over_pairs(
        self, function: Callable[[Tensor, Tensor], Tensor], views: Views = None
    ) -> Tensor:
        """Sum a quantity over the pairs of crystals in each bin, as `(..., planes, views, bins)`.

        `function(first, second)` takes crystal numbers `(some ring pairs, some views, bins)`, and
        returns the quantity in that shape, after any leading axes. Gaps are among them.
        """
        count = self.scanner.detectors
        return self.sum_over_blocks(
            lambda rings, ends: function(*(rings.T[..., None, None] * count + ends[:, None])), views
        )

    def sum_of_products(self, values: Tensor, views: Views = None) -> Tensor:
        """Return `sum_over_pairs` of `values[..., first] * values[..., second]`, but faster."""
        return self.pair_sums().of_products(values, self.check_views(views))

    def sum_over_blocks(self, function: Callable[[Tensor, Tensor], Tensor], views: Views) -> Tensor:
        """Sum `function(ring pairs (n, 2), positions (2, views, bins))` into planes and views."""
        return self.pair_sums().of_blocks(function, self.check_views(views))

    def pair_sums(self, device: torch.device | str = "cpu") -> PairSums:
        """Return what takes these sums. With its tables on a device, no sum there uploads."""
        rings, plane, ends = (x.to(device) for x in (*self.ring_pairs, self.detector_pairs))
        return PairSums(rings, plane, ends, self.planes, self.scanner.detectors, self.mashing)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the layout and its scanner as named arrays, for a file."""
        own = {name: getattr(self, name) for name in _STORED}
        arrays = {name: np.asarray(value) for name, value in own.items() if value is not None}
        return arrays | {f"scanner_{name}": v for name, v in self.scanner.to_arrays().items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> SinogramLayout:
        """Return the layout that `to_arrays` described."""
        stored = {n.removeprefix("scanner_"): arrays[n] for n in arrays if n.startswith("scanner_")}
        own = {name: np.asarray(arrays[name]).tolist() for name in _STORED if name in arrays}
        return cls(RingScanner.from_arrays(stored), **own)

    def replace(self, **changes: Any) -> SinogramLayout:
        """Return this layout with some arguments changed. `tof=False` drops the time bins."""
        own = {name: getattr(self, name) for name in _STORED}
        if changes.keys() & {"span", "max_ring_difference"}:
            span = max(most - least + 1 for least, most in sorted(self.segments)[:2])
            own |= {"segments": None, "span": span, "max_ring_difference": self.max_ring_difference}
        if changes.get("tof") is False:
            own |= {"tof_bins": None, "tof_bin_width": None}
        return SinogramLayout(changes.pop("scanner", self.scanner), **own | changes)

    def __repr__(self) -> str:
        return f"SinogramLayout({self.scanner.name!r}, {' x '.join(map(str, self.shape))})"

    def _check_width(self) -> None:
        if self.bin_size is None and self.bins >= self.scanner.detectors:
            raise InputError(
                f"A ring of {self.scanner.detectors} positions has at most "
                f"{self.scanner.detectors - 1} bins in a view, not {self.bins}."
            )
        if self.bin_size and self.bins // 2 * self.bin_size >= self.scanner.radius:
            raise InputError(
                f"{self.bins} bins of {self.bin_size:g} mm reach beyond the ring, whose radius is "
                f"{self.scanner.radius:g} mm."
            )

    @cached_property
    def _line_table(self) -> tuple[Tensor, Tensor]:
        """For each `(d1, d2)`, flat: `view * bins + bin` or -1, and whether d2 comes first."""
        count = self.scanner.detectors
        d1, d2 = self.detector_pairs.unbind(-1)
        view = torch.arange(count // 2)[:, None] // self.mashing
        line, swapped = torch.full((count, count), -1), torch.zeros(count, count, dtype=torch.bool)
        line[d1, d2] = line[d2, d1] = view * self.bins + torch.arange(self.bins)
        swapped[d2, d1] = True
        return line.view(-1), swapped.view(-1)

    def _look_up(self, pairs: Any) -> tuple[Tensor, Tensor, Tensor]:
        rings, count = self.scanner.live.shape
        crystals = check_indices("crystals", pairs, rings * count)
        if crystals.shape[-1:] != (2,):
            raise InputError(f"Pairs of crystals are (..., 2), not {tuple(crystals.shape)}.")
        ring = torch.arange(rings).repeat_interleave(count).take(crystals)
        position = crystals.sub(ring, alpha=count)
        positions = position[..., 1].add(position[..., 0], alpha=count)
        line, swapped = (table.take(positions) for table in self._line_table)
        planes = torch.stack([self.plane_of_rings, self.plane_of_rings.T], dim=-1)
        index = ring[..., 1].add(ring[..., 0], alpha=rings).mul_(2).add_(swapped)
        return planes.take(index), line, swapped


def _given(*values: Any) -> Any:
    return next((value for value in values if value is not None), None)


def _max_ring_difference(scanner: RingScanner, asked: int | None) -> int:
    limit = _given(asked, scanner.max_ring_difference, scanner.rings - 1)
    return min(check_count("max_ring_difference", limit, 0), scanner.rings - 1)


def _time_bins(
    scanner: RingScanner, wanted: bool, count: int | None, width: float | None
) -> tuple[int | None, float | None]:
    if not check_flag("tof", wanted) and count is None and width is None:
        return None, None
    if count is not None and width is None and scanner.tof_bins and scanner.tof_bin_width:
        width = scanner.tof_bins * scanner.tof_bin_width / check_count("tof_bins", count)
    count, width = _given(count, scanner.tof_bins), _given(width, scanner.tof_bin_width)
    if count is None or width is None:
        raise InputError(
            f"The scanner {scanner.name} has no time bins of its own. "
            "Give tof_bins and tof_bin_width."
        )
    return check_count("tof_bins", count), check_positive("tof_bin_width", width)


def _group_means(values: Tensor, group: Tensor) -> Tensor:
    sizes = group.bincount()
    sums = values.new_zeros(len(sizes), *values.shape[1:]).index_add_(0, group, values)
    return sums / sizes.view(-1, *[1] * (values.ndim - 1))
