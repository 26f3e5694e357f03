"""Where the patches of an image, and of its rotated copy, lie."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchrecon.kernels.patch_max import patch_max
from torchrecon.operators.cache import Cache
from torchrecon.operators.sparse import SparseMatrix
from torchrecon.operators.transforms.patches import patch_index
from torchrecon.operators.transforms.rotation import Rotation
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.body import occupied_box


@dataclass(frozen=True)
class Tiling:
    """The patches of one slice, as the operator `Patches` would cut them.

    Attributes:
        copies: A scipy matrix that gives, from the slice's pixels, those that the patches read.
        index: `(patches, rows, cols)`: each patch's rows of `copies`.
    """

    copies: Any
    index: Tensor

    @classmethod
    def upright(cls, shape: Sequence[int], patch: Sequence[int], stride: Sequence[int]) -> Self:
        """Return the patches of the slice itself."""
        identity = scipy.sparse.eye_array(shape[0] * shape[1], format="csr")
        return cls(identity, patch_index(shape, patch, stride))

    @classmethod
    def rotated(cls, shape: Sequence[int], patch: Sequence[int], stride: Sequence[int]) -> Self:
        """Return those of its copy at 45 degrees, but for the empty corners of the canvas."""
        rotation = Rotation(shape)
        index = patch_index(rotation.output_shape, patch, stride, shrink=False)
        return cls(rotation.matrix, index).touching(np.ones(rotation.matrix.shape[1]))

    def touching(self, pixels: np.ndarray) -> Self:
        """Return the patches that read any of the `pixels`, a flat mask of the slice."""
        reads = torch.from_numpy((self.copies != 0) @ (pixels > 0))
        used, index = self.index[reads[self.index].flatten(1).any(1)].unique(return_inverse=True)
        return type(self)(self.copies.tocsr()[used.numpy()], index)

    def cropped(self, shape: Sequence[int]) -> tuple[tuple[slice, ...], Self]:
        """Return the box that the patches read of a slice of this shape, and those of that box."""
        box = occupied_box(torch.from_numpy(self.cover > 0).view(*shape))
        pixels = np.arange(self.copies.shape[1]).reshape(shape)[box].ravel()
        return box, type(self)(self.copies[:, pixels], self.index)

    def __add__(self, other: Self) -> Self:
        index = torch.cat([self.index, self.copies.shape[0] + other.index])
        return type(self)(scipy.sparse.vstack([self.copies, other.copies], format="csr"), index)

    @property
    def cover(self) -> np.ndarray:
        """How often each pixel is read. Interpolation averages, so this bounds the norm."""
        return self.copies.T @ self.index.flatten().bincount(minlength=self.copies.shape[0]).numpy()


class PatchLayout:
    """One tiling in each plane of a series, and in each window of its frames.

    Args:
        like: Gives the device and dtype.
        shape: That of the series, `(frames, [planes,] rows, cols)`.
        tiling: The patches of a plane.
        window_index: `(windows, length)`: the frames of each window.
        is_slab: The planes are the DCT of some slices, so only the first holds the mean.

    Attributes:
        copies, index: Those of the tiling, on the device.
        windows: `(windows, length, frames)`: picks each patch's frames.
        has_mean: For each plane, whether a patch's mean in it is a mean of activity.
        squared_norm: A bound on the squared norm of all this, as one operator.
        tables: For what a regularizer builds on this layout.
    """

    def __init__(
        self,
        like: Tensor,
        shape: Sequence[int],
        tiling: Tiling,
        window_index: Tensor,
        is_slab: bool = False,
    ) -> None:
        self.shape, self.planes = tuple(shape), shape[1] if len(shape) == 4 else 1
        in_space, in_time = tiling.cover, window_index.flatten().bincount()
        self._cover = torch.from_numpy(in_space).to(like), in_time.to(like)
        self.squared_norm = float(in_space.max() * in_time.max())
        self.has_mean = (torch.arange(self.planes) < (1 if is_slab else self.planes)).to(like)

        self.copies = SparseMatrix.from_scipy(tiling.copies, like)
        self.index = tiling.index.to(like.device)
        self.windows = one_hot(window_index, len(in_time)).to(like)
        self._window_index = window_index.to(like.device)
        self.tables = Cache()

    def local_steps(self, load: Tensor) -> Tensor:
        """Return a dual step for each patch, `(patches, planes of the load, windows)`.

        It is 1 over the patch's largest `load * cover`. Each voxel's patches then share its
        budget, and together they meet the bound of `NormRegularizer.dual_step_size`.
        """
        in_space, in_time = self._cover
        table = (load.reshape(-1, len(in_space)) * in_space).T
        largest = patch_max(self.copies @ table, self.index.flatten(1))
        by_frame = largest.unflatten(1, (len(in_time), -1)).transpose(1, 2) * in_time
        return safe_ratio(1, by_frame[..., self._window_index].amax(-1))
