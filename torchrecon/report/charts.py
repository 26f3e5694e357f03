"""Line charts as inline SVG. A plotting library would take longer to run than a short OSEM."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from markupsafe import Markup

from torchrecon.io.arrays.hdf5 import as_numpy
from torchrecon.report.page import readable, render

_COLORS = 10
_LEFT, _RIGHT, _TOP, _BOTTOM = 74, 470, 10, 236


@dataclass(frozen=True)
class Series:
    """One curve. Those with the same label share one entry in the legend; "" has none.

    Attributes:
        style: `line`, `dashed` or `dots`.
        color: An index into the palette; by default the curve's place in the chart.
        spread: How far each point's error bar reaches to either side, on a linear axis.
    """

    label: str
    x: Any
    y: Any
    style: str = "line"
    color: int | None = None
    spread: Any = None


def line_chart(
    title: str,
    series: Sequence[Series],
    x_label: str,
    y_label: str,
    *,
    log_x: bool = False,
    log_y: bool = False,
    from_zero: bool = False,
) -> Markup:
    """Return a chart. Points that are not finite, or not positive on a log axis, are left out."""
    points = [_plottable(each, log_x, log_y) for each in series]
    bars = [_bar_ends(each) for each in series]
    xs, ys = np.concatenate([np.empty((2, 0)), *points, *bars], axis=1)
    ys = np.append(ys, 0) if from_zero else ys
    across, up = _Axis.over(xs, log_x, _LEFT, _RIGHT), _Axis.over(ys, log_y, _BOTTOM, _TOP)
    curves: list[dict[str, Any]] = [
        {
            "label": each.label,
            "style": "dots" if len(x) == 1 else each.style,
            "color": (index if each.color is None else each.color) % _COLORS,
            "points": list(zip(across.place(x), up.place(y), strict=True)),
            "bars": list(zip(across.place(ends[0]), up.place(ends[1]), strict=True)),
        }
        for index, (each, (x, y), ends) in enumerate(zip(series, points, bars, strict=True))
    ]
    legend: dict[str, Any] = {}
    for curve in curves:
        if curve["label"] and len(curves) > 1:
            legend.setdefault(curve["label"], curve)
    return render(
        "chart.html",
        title=title,
        curves=curves,
        legend=legend.values(),
        x=across,
        y=up,
        x_label=x_label,
        y_label=y_label,
    )


def time_axis(seconds: Any) -> tuple[Any, str]:
    """Return rising times in the unit that suits them, and the title of their axis."""
    return (seconds / 60, "Time (min)") if seconds[-1] > 300 else (seconds, "Time (s)")


@dataclass(frozen=True)
class _Axis:
    """Maps values from `low` to `high`, logarithms if `log`, to pixels from `start` to `end`."""

    low: float
    high: float
    log: bool
    start: int
    end: int
    whole: bool

    @classmethod
    def over(cls, values: np.ndarray, log: bool, start: int, end: int) -> "_Axis":
        low, high = (values.min(), values.max()) if values.size else (1.0, 1.0)
        whole = bool(high > low and (values == values.round()).all())
        log = log and high > 5 * low
        if log:
            low, high = math.log10(low), math.log10(high)
        elif 0 < low < 0.3 * high:
            low = 0.0
        spread = high - low if high - low > 1e-9 * abs(high) else abs(high) or 1.0
        return cls(low - 0.03 * spread, high + 0.03 * spread, log, start, end, whole)

    def place(self, values: Any) -> list[float]:
        share = ((np.log10(values) if self.log else values) - self.low) / (self.high - self.low)
        return (self.start + share * (self.end - self.start)).round(1).tolist()

    def ticks(self) -> list[tuple[float, str]]:
        values = self._log_ticks() if self.log else self._even_ticks()
        labels = [readable(value) for value in values]
        if 1e6 <= max(abs(values), default=0) < 1e10 and not self.log:
            labels = [f"{value / 1e6:.8g}M" if value else "0" for value in values]
        elif len(set(labels)) < len(labels):
            labels = [f"{value:.8g}" for value in values]
        return list(zip(self.place(values), labels, strict=True))

    def _even_ticks(self) -> np.ndarray:
        least = max((self.high - self.low) / 6, self.whole)
        decade = 10.0 ** math.floor(math.log10(least))
        step = next(decade * each for each in (1, 2, 5, 10) if decade * each >= least)
        return step * np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1)

    def _log_ticks(self) -> np.ndarray:
        decades = self.high - self.low
        powers = np.arange(math.floor(self.low), self.high, math.ceil(decades / 7))
        values = np.outer(10.0**powers, (1, 2, 5) if decades < 2.2 else (1,)).ravel()
        return values[(np.log10(values) >= self.low) & (np.log10(values) <= self.high)]


def _bar_ends(series: Series) -> np.ndarray:
    """Return the lower and the upper end of each error bar in turn, as `(2, ends)`."""
    if series.spread is None:
        return np.empty((2, 0))
    x, y, spread = (as_numpy(each).ravel() for each in (series.x, series.y, series.spread))
    return np.stack([x.repeat(2), np.stack([y - spread, y + spread], 1).ravel()])


def _plottable(series: Series, log_x: bool, log_y: bool) -> np.ndarray:
    points = np.array([as_numpy(series.x).ravel(), as_numpy(series.y).ravel()], dtype=float)
    floor = np.where([log_x, log_y], 0, -np.inf)[:, None]
    return points[:, (np.isfinite(points) & (points > floor)).all(0)]
