"""Finding the rings in a table of crystal positions."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.geometry.ring_scanner import RingScanner, angle_of

# In mm. Tables are often rounded to two decimals, and no two crystals lie this close.
_SAME_PLACE = 0.05
# A table with a wider opening than this, in radians, does not surround the axis.
_WIDEST_GAP = 0.75 * math.pi


def recognise_rings(positions: Any, name: str = "rings") -> tuple[RingScanner, Tensor] | None:
    """Return the scanner that a `(crystals, 3)` table describes, and each row's crystal number.

    The rows may come in any order. Where a ring leaves room for whole crystals, or has an odd
    number, positions that are not live fill it. Rings are never added, so ring differences keep
    their meaning. The result is None unless the table is copies of one ring round the z axis.
    """
    points = torch.from_numpy(np.asarray(positions).astype(np.float64))
    if points.ndim != 2 or points.shape[1] != 3 or len(points) < 4 or not points.isfinite().all():
        return None
    rows = _rows_by_ring_and_angle(points)
    if rows is None:
        return None
    table = points[rows]
    ring_z, xy = table[..., 2].mean(1), table[..., :2].mean(0)
    spread = torch.cat([table[..., :2] - xy, table[..., 2:] - ring_z[:, None, None]], dim=2)
    steps = (angle_of(xy.roll(-1, 0)) - angle_of(xy)) % (2 * math.pi)
    layered = (steps * xy.norm(dim=1)).min() < 2 * _SAME_PLACE
    if spread.abs().max() > _SAME_PLACE or layered or steps.max() > _WIDEST_GAP:
        return None

    ring_xy, places = _fill_gaps(xy, steps)
    start = int(angle_of(ring_xy).abs().argmin())
    places = (places - start) % len(ring_xy)
    live = torch.zeros(len(ring_z), len(ring_xy), dtype=torch.bool)
    live[:, places] = True
    number = torch.empty(len(points), dtype=torch.int64)
    number[rows] = torch.arange(len(ring_z))[:, None] * len(ring_xy) + places
    return RingScanner(name, ring_z, ring_xy.roll(-start, 0), live), number


def _rows_by_ring_and_angle(points: Tensor) -> Tensor | None:
    """Return the rows as `(rings, crystals in a ring)`, or None where the rings' sizes differ."""
    z, order = points[:, 2].sort()
    ring = torch.cat([z.new_zeros(1), z.diff() > _SAME_PLACE]).cumsum(0).long()
    sizes = ring.bincount()
    if sizes[0] < 4 or (sizes != sizes[0]).any():
        return None
    rows = order.view(len(sizes), -1)
    angles = angle_of(points[rows])
    # Start between two crystals, so that rounding cannot carry one across the start.
    first = angles[0].sort().values
    widest = first.diff().argmax()
    start = (first[widest] + first[widest + 1]) / 2
    return rows.gather(1, ((angles - start) % (2 * math.pi)).argsort(dim=1))


def _fill_gaps(xy: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """Return an even number of nearly evenly spaced positions, and where `xy` lies among them."""
    parts = (steps / steps.median()).round().clamp_min(1).long()
    if parts.sum() % 2:
        parts[(steps / parts).argmax()] += 1
    places = parts.cumsum(0) - parts
    before = torch.repeat_interleave(parts)
    share = (torch.arange(len(before)) - places[before]).double() / parts[before]
    # As complex numbers, a product turns a point about the axis and moves it from the axis.
    here = torch.view_as_complex(xy.contiguous())
    filled = here[before] * (here.roll(-1) / here)[before] ** share
    return torch.view_as_real(filled), places
