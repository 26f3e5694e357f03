"""Which pairs of rings each plane of a sinogram holds."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError

Segments = tuple[tuple[int, int], ...]


def segments_of_span(span: int, max_ring_difference: int) -> Segments:
    """Return each segment's least and most ring difference, in the order 0, -1, +1, ...

    Segment 0 reaches `span // 2` each way and the others hold `span` differences, so a span of 2
    is GE's scheme.
    """
    half = min(span // 2, max_ring_difference)
    segments = [(-half, half)]
    for least in range(half + 1, max_ring_difference + 1, span):
        most = min(least + span - 1, max_ring_difference)
        segments += [(-most, -least), (least, most)]
    return tuple(segments)


def check_segments(segments: Any, rings: int) -> Segments:
    """Return a list of `(least, most)` ring differences that fit the scanner and do not overlap."""
    try:
        table = np.asarray(segments)
    except ValueError:
        table = np.empty(0)
    if table.ndim != 2 or table.shape[1] != 2 or table.dtype.kind not in "iu" or not table.size:
        raise InputError("segments must be a list of (least, most) whole ring differences.")
    checked = tuple((least, most) for least, most in table.tolist())
    for least, most in checked:
        if not -rings < least <= most < rings:
            raise InputError(
                f"A segment of ring differences {least} to {most} does not fit {rings} rings: "
                f"they must ascend, between {1 - rings} and {rings - 1}."
            )
    for one, other in pairwise(sorted(checked)):
        if other[0] <= one[1]:
            raise InputError(f"The segments {one} and {other} share a ring difference.")
    return checked


def plane_table(segments: Sequence[tuple[int, int]], rings: int) -> tuple[Tensor, tuple[int, ...]]:
    """Return the plane of each `(ring1, ring2)`, or -1, and each segment's number of planes."""
    ring = torch.arange(rings)
    difference, total = ring - ring[:, None], ring + ring[:, None]
    table = torch.full((rings, rings), -1)
    sizes: list[int] = []
    for least, most in segments:
        inside = (least <= difference) & (difference <= most)
        totals, index = total[inside].unique(return_inverse=True)
        table[inside] = sum(sizes) + index
        sizes.append(len(totals))
    return table, tuple(sizes)
