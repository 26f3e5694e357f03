"""Series whose slices were not all measured at once, as in whole-body passes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrecon.kinetics import Fit, Flag, Frames
from torchrecon.kinetics.result import map_fits


@dataclass(frozen=True, eq=False)
class Bed:
    """The part of a tissue that was measured in one set of frames.

    Attributes:
        curves: `(frames, count)`.
        columns: Which of the tissue's voxels or regions each curve belongs to, `(count,)`.
        voxels: How many voxels each curve is the mean of, `(count,)`.
    """

    frames: Frames
    curves: Tensor
    columns: Tensor
    voxels: Tensor


def fit_beds(beds: Sequence[Bed], fit: Callable[[Tensor, Frames], Fit]) -> Fit:
    """Fit each bed in its own frames. A region in several gets the mean of its parts' fits."""
    beds = sorted(beds, key=lambda bed: -int(bed.voxels.sum()))  # the first sets t* and k2'
    fits = [fit(bed.curves, bed.frames) for bed in beds]
    flags = torch.zeros(_count(beds), dtype=torch.uint8)
    has_data = torch.zeros_like(flags, dtype=torch.bool)
    for bed, each in zip(beds, fits, strict=True):
        flags[bed.columns] |= each.flags & (0xFF ^ int(Flag.NO_DATA))
        has_data[bed.columns] |= each.flags != Flag.NO_DATA
    joined = map_fits(lambda *parts: joined_means(beds, [x.double() for x in parts]), *fits)
    joined = map_fits(lambda values: values.to(fits[0].residual), joined)
    # The parts' errors are independent, and each counts by its share of the region's voxels.
    sizes = torch.zeros(_count(beds), dtype=torch.int64)
    for bed in beds:
        sizes.index_add_(0, bed.columns, bed.voxels)
    shares = [bed.voxels / sizes[bed.columns] for bed in beds]
    errors = {}
    for name in joined.errors:
        parts = [x * fit.errors[name] ** 2 for x, fit in zip(shares, fits, strict=True)]
        errors[name] = joined_means(beds, parts).sqrt().to(joined.residual)
    return replace(joined, flags=flags.masked_fill(~has_data, Flag.NO_DATA), errors=errors)


def joined_means(beds: Sequence[Bed], values: Sequence[Tensor]) -> Tensor:
    """Return the mean over the voxels of each column, from each bed's values, `(..., count)`."""
    total = values[0].new_zeros(*values[0].shape[:-1], _count(beds))
    weight = torch.zeros_like(total)
    for bed, each in zip(beds, values, strict=True):
        share = bed.voxels.to(each) * ~each.isnan()
        total.index_add_(-1, bed.columns, torch.where(share > 0, share * each, 0))
        weight.index_add_(-1, bed.columns, share)
    return total / weight


def _count(beds: Sequence[Bed]) -> int:
    return max(int(bed.columns.max()) for bed in beds) + 1
