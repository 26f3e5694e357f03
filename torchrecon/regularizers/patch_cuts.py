"""How a series is cut into patches: within its slices, or within overlapping slabs of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
import torch
from torch import Tensor

from torchrecon.operators.transforms.dct import dct_matrix
from torchrecon.operators.transforms.patches import patch_index
from torchrecon.regularizers.patch_layout import PatchLayout, Tiling
from torchrecon.regularizers.tubes import series_shape


@dataclass(frozen=True, eq=False)
class Slab:
    """Some neighbouring slices, whose DCT makes the planes in which patches are cut.

    Attributes:
        box: Of the volume: those slices, and the rows and columns that the patches read.
        transform: `(planes, slices)`. At an end of the volume it mirrors the slices too.
        cover: `(slices, 1, 1)`: how often each is read, by all the slabs.
    """

    box: tuple[slice, ...]
    transform: Tensor
    cover: Tensor
    layout: PatchLayout


class Cuts:
    """The patches of images like `like`.

    Args:
        patch, stride: `(frames, rows, cols)`.
        depth: The slices that a patch spans. Slabs overlap by half.
        rotated: Whether to cut patches at 45 degrees too. Slabs take turns at that, as each
            voxel lies in two of them.
        support: Slabs leave out the patches that do not touch these voxels.

    Attributes:
        layout: That of the whole series, if patches do not span slices.
        slabs: Otherwise those that have any patches.
        patch: `(frames, rows, cols)`, shrunk to fit.
        squared_norm: A bound on that of the operator that cuts all the patches.
        mean_cover: The number of patches that read a usual voxel.
    """

    def __init__(
        self,
        like: Tensor,
        patch: Sequence[int],
        stride: Sequence[int],
        depth: int,
        rotated: bool,
        support: Tensor | None = None,
    ) -> None:
        frames, slices, *plane = series_shape(like)
        self.patch = [min(pair) for pair in zip(patch, (frames, *plane), strict=True)]
        stride = [min(pair) for pair in zip(stride, self.patch, strict=True)]
        windows = patch_index((frames,), self.patch[:1], stride[:1])
        makers = [Tiling.upright, Tiling.rotated][: 1 + rotated]
        tilings = [make(plane, self.patch[1:], stride[1:]) for make in makers]
        groups = patch_index((slices,), (depth,), (max(depth // 2, 1),))
        if min(groups.shape) == 1:
            tilings = [reduce(add, tilings)]

        in_time, in_depth = (each.flatten().bincount() for each in (windows, groups))
        in_space = [each.cover for each in tilings]
        self.squared_norm = float(np.max(in_space) * in_time.max() * in_depth.max())
        self.mean_cover = float(np.median(in_space) * in_time.median() * in_depth.median())

        self.layout, self.slabs = None, []
        if groups.shape[1] == 1:
            self.layout = PatchLayout(like, like.shape, tilings[0], windows)
            return
        cosines = dct_matrix(groups.shape[1], torch.empty(0, dtype=torch.float64))
        inside = np.ones(like.shape[1:], bool) if support is None else support.cpu().numpy()
        for number, group in enumerate(groups):
            own = slice(int(group.min()), int(group.max()) + 1)
            tiling = tilings[number % len(tilings)].touching(inside[own].any(0).ravel())
            if len(tiling.index):
                transform = cosines @ torch.eye(slices, dtype=torch.float64)[group, own]
                area, tiling = tiling.cropped(plane)
                shape = frames, len(group), *(side.stop - side.start for side in area)
                layout = PatchLayout(like, shape, tiling, windows, True)
                cover = in_depth[own].view(-1, 1, 1).to(like)
                self.slabs.append(Slab((own, *area), transform.to(like), cover, layout))

    @property
    def is_static_volume(self) -> bool:
        """Whether patches span slices but not frames. They then have less to average over."""
        return bool(self.slabs) and self.patch[0] == 1
