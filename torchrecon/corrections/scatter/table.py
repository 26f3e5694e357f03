"""Scatter as a table over the pairs of a few detectors, read off for any line."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.geometry.sinogram_layout import SinogramLayout
from torchrecon.kernels.compiler import as_array, run_in_threads
from torchrecon.kernels.devices import indices_on
from torchrecon.kernels.lines import MM_PER_PS
from torchrecon.kernels.modes import build_constant
from torchrecon.kernels.scatter import interpolate_pairs
from torchrecon.operators.cache import Cache, Same
from torchrecon.physics.coincidences.terms import Scatter

_VERSION = 1
_LINES_AT_ONCE, _AT_ONCE = 2**16, 2**24


@dataclass(frozen=True, eq=False, repr=False)
class ScatterTable(Scatter):
    """Each frame's scatter is a weighted sum of a few shapes, interpolated between detectors.

    The detectors lie evenly round a cylinder, from the x axis on, at even levels along it.

    Attributes:
        shapes: `(shapes, angles, levels, angles, levels, times)`: counts over the efficiency of a
            pair in one ring. Times are centred on 0; one alone means no time of flight.
        weights: `(frames, shapes)`.
        radius, low, high: The cylinder, and the z of its first and last level, in mm.
        step: The width of a time bin, in mm along the line.
        scales: For each frame, the scatter that the data showed over the simulated one.
    """

    shapes: Tensor
    weights: Tensor
    radius: float
    low: float
    high: float
    step: float
    scales: Tensor | None = None
    summary: str = ""

    @classmethod
    def joined(cls, tables: Sequence[ScatterTable], frames: Sequence[Tensor]) -> ScatterTable:
        """Return one table of several with the same detectors and times, each of some `frames`."""
        order = torch.cat(list(frames)).argsort()
        return replace(
            tables[0],
            shapes=torch.cat([each.shapes for each in tables]),
            weights=torch.block_diag(*(each.weights for each in tables))[order],
            scales=torch.cat([each.scales for each in tables if each.scales is not None])[order],
        )

    @property
    def frames(self) -> int:
        return len(self.weights)

    def at_lines(self, frame: int, first: Tensor, second: Tensor, tof: Tensor | None) -> Tensor:
        def mixed() -> np.ndarray:
            shapes = self._timeless if tof is None else self._timed
            return as_array(torch.tensordot(self.weights[frame].float(), shapes, 1))

        def look_up() -> Tensor:
            table = self._latest.get((frame, tof is None), mixed)
            values = torch.empty(len(first))
            for start in range(0, len(first), _LINES_AT_ONCE):
                some = slice(start, start + _LINES_AT_ONCE)
                one, other = (each[some].cpu().float().T.contiguous() for each in (first, second))
                values[some] = self._read(table, one, other, None if tof is None else tof[some])
            return values.clamp_min_(0)

        return build_constant(look_up).to(first)

    def at_bins(
        self, layout: SinogramLayout, views: Tensor, device: torch.device | str = "cpu"
    ) -> Tensor:
        device = torch.device(device)
        own = self._timed if layout.tof_bins else self._timeless, self.weights
        tables = *own, layout.line_xy, layout.plane_z, layout.tof_centres
        shapes, weights, line_xy, z, centres = self._cache.get(
            (Same(layout), device), lambda: [each.float().to(device) for each in tables]
        )
        shapes = shapes.permute(1, 3, 0, 2, 4, 5)
        if len(views) > 1 and len(views) * layout.bins * shapes[0, 0].numel() > _AT_ONCE:
            return torch.cat([self.at_bins(layout, half, device) for half in views.chunk(2)], -2)
        # The table is separable, so it is read once for all planes.
        xy = line_xy[indices_on(device, views)].flatten(0, 1)
        one, other, middle, across = self._chords(*xy.permute(1, 2, 0))
        by_line = sum(
            (a_share * b_share).view(-1, 1, 1, 1, 1) * shapes[a, b]
            for a, a_share in _neighbours(one, len(shapes))
            for b, b_share in _neighbours(other, len(shapes))
        )
        assert isinstance(by_line, Tensor)
        if layout.tof_bins:
            by_line = torch.einsum("lsijt,lbt->lsijb", by_line, self._time_bins(centres, middle))
        by_frame = torch.einsum("fs,lsijb->fbijl", weights, by_line).clamp_min(0)
        levels = torch.arange(self.shapes.shape[2], device=device)
        lower, upper = (1 - (self._level(z.T)[..., None] - levels).abs()).clamp_min(0)
        values = (lower[:, :, None] * upper[:, None]).flatten(1) @ by_frame.flatten(2, 3)
        values *= _obliquity(z.diff(), across)
        return values.view(self.frames, *layout.shape[:-2], len(views), layout.bins)

    def to_arrays(self) -> dict[str, np.ndarray]:
        own = {each.name: getattr(self, each.name) for each in fields(self)} | {"version": _VERSION}
        return {name: np.asarray(value) for name, value in own.items() if value is not None}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> ScatterTable:
        """Return the estimate that `to_arrays` described."""
        cure = "Leave it out with study.scatter=none, and it is estimated anew."
        try:
            if (version := np.asarray(arrays["version"]).item()) != _VERSION:
                raise InputError(f"The stored scatter has the unknown version {version}. {cure}")
            shapes, weights, scales = (
                torch.tensor(np.asarray(arrays[name], np.float32))
                for name in ("shapes", "weights", "scales")
            )
            sizes = [np.asarray(arrays[n], float).item() for n in ("radius", "low", "high", "step")]
            summary = np.asarray(arrays["summary"]).astype(str).item()
        except KeyError as missing:
            raise InputError(f"The stored scatter lacks {missing}. {cure}") from None
        fits = shapes.ndim == 6 and shapes.shape[1:3] == shapes.shape[3:5] and shapes.shape[2] > 1
        fits = fits and weights.shape[1:] == shapes.shape[:1] and shapes.numel() > 0
        radius, low, high, step = sizes
        finite = math.isfinite(sum(sizes) + float(shapes.sum() + weights.sum()))
        if not (fits and finite and min(radius, high - low, step) > 0):
            raise InputError(f"The stored scatter is damaged. {cure}")
        return cls(shapes, weights, radius, low, high, step, scales, summary)

    def __repr__(self) -> str:
        return f"ScatterTable({self.frames} frames, {len(self.shapes)} shapes)"

    @cached_property
    def _cache(self) -> Cache:
        return Cache()

    @cached_property
    def _latest(self) -> Cache:
        """One frame's table, since a frame's events come in many chunks."""
        return Cache(1)

    @cached_property
    def _timeless(self) -> Tensor:
        return self.shapes.sum(-1, keepdim=True)

    @property
    def _timed(self) -> Tensor:
        if self.shapes.shape[-1] == 1:
            raise InputError(
                "The scatter was estimated without time of flight. Leave it out with "
                "study.scatter=none, and it is estimated anew."
            )
        return self.shapes

    def _read(self, table: np.ndarray, first: Tensor, second: Tensor, tof: Tensor | None) -> Tensor:
        one, other, middle, across = self._chords(first[:2], second[:2])
        time, factor = torch.zeros_like(one), _obliquity(second[2] - first[2], across)
        if tof is not None:
            last = table.shape[-1] - 1
            time = (middle + MM_PER_PS * tof.cpu().float()) / self.step + last / 2
            factor *= ((time >= 0) & (time <= last)) / self.step
            time = time.clamp(0, last)
        places = torch.stack([one, self._level(first[2]), other, self._level(second[2]), time])
        values = np.empty(len(one), np.float32)
        run_in_threads(interpolate_pairs, len(one), table, as_array(places.nan_to_num_()), values)
        return torch.from_numpy(values) * factor

    def _chords(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Follow lines, whose ends are `(2, lines)`, to the cylinder.

        Return the two angles there in detectors, how far a line's middle lies beyond its chord's,
        and its length across the axis.
        """
        across = torch.hypot(*(second - first)).clamp_min(1e-3)
        (x, y), (u, v) = (first + second) / 2, (second - first) / across
        heading, turn = torch.atan2(v, u), ((y * u - x * v) / self.radius).clamp(-1, 1).asin()
        count = self.shapes.shape[1]
        one, other = (
            a * (count / math.tau) % count for a in (heading + math.pi - turn, heading + turn)
        )
        return one, other, x * u + y * v, across

    def _level(self, z: Tensor) -> Tensor:
        return ((z - self.low) / (self.high - self.low)).clamp(0, 1) * (self.shapes.shape[2] - 1)

    def _time_bins(self, centres: Tensor, middle: Tensor) -> Tensor:
        """Return `(lines, bins, times)`: the share of each time's triangle that lies in a bin."""
        times = self.shapes.shape[-1]
        edges = (centres[1:] + centres[:-1]) / 2 * MM_PER_PS + middle[:, None]
        peaks = torch.arange(times, device=middle.device) - (times - 1) / 2
        past = (edges[..., None] / self.step - peaks).clamp(-1, 1)
        below, none = 0.5 + past - past * past.abs() / 2, middle.new_zeros(len(middle), 1, times)
        return below.diff(dim=1, prepend=none, append=none + 1)


def _neighbours(place: Tensor, count: int) -> list[tuple[Tensor, Tensor]]:
    below = place.long()
    return [(below % count, 1 - (place - below)), ((below + 1) % count, place - below)]


def _obliquity(along: Tensor, across: Tensor) -> Tensor:
    """The efficiency of a pair in one ring over that of a pair so far apart along the axis."""
    return (along / across).square_().add_(1).square_()
