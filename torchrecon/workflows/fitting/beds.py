"""Series whose slices were not all measured at once, as in whole-body passes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.kinetics import Fit, Flag, Frames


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
    fits = [fit(bed.curves, bed.frames) for bed in beds]
    flags = torch.zeros(_count(beds), dtype=torch.uint8)
    has_data = torch.zeros_like(flags, dtype=torch.bool)
    for bed, each in zip(beds, fits, strict=True):
        flags[bed.columns] |= each.flags & (0xFF ^ int(Flag.NO_DATA))
        has_data[bed.columns] |= each.flags != Flag.NO_DATA
    return Fit(
        {name: joined_means(beds, [each[name] for each in fits]) for name in fits[0].parameters},
        joined_means(beds, [each.fitted for each in fits]),
        joined_means(beds, [each.residual for each in fits]),
        flags.masked_fill(~has_data, Flag.NO_DATA),
        {name: joined_means(beds, [each.plot[name] for each in fits]) for name in fits[0].plot},
    )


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
