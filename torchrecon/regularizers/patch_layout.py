"""Where the patches of an image, and of its rotated copy, lie."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchrecon.kernels.patch_max import patch_max
from torchrecon.operators.sparse import SparseMatrix
from torchrecon.operators.transforms.patches import patch_index
from torchrecon.operators.transforms.rotation import Rotation
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.regularizers.tubes import series_shape


class PatchLayout:
    """The patches of images like `like`, as the operator `Patches` would cut them.

    Attributes:
        copies: Stacks the pixels of the image and of its copy at 45 degrees.
        index: `(patches, rows, cols)`: each patch's pixels in that stack. Patches that lie
            wholly in the empty corners of the rotated canvas are left out.
        windows: `(windows, length, frames)`: picks each patch's frames.
        squared_norm: A bound on the squared norm of all this, as one operator.
    """

    def __init__(
        self, like: Tensor, patch: Sequence[int], stride: Sequence[int], rotated: bool
    ) -> None:
        frames, self.slices, rows, cols = series_shape(like)
        patch = [min(pair) for pair in zip(patch, (frames, rows, cols), strict=True)]
        stride = [min(pair) for pair in zip(stride, patch, strict=True)]
        copies = scipy.sparse.eye_array(rows * cols, format="csr")
        index = patch_index((rows, cols), patch[1:], stride[1:])
        if rotated:
            rotation = Rotation((rows, cols))
            canvas = rotation.output_shape
            turned = patch_index(canvas, patch[1:], stride[1:], shrink=False)
            filled = torch.from_numpy(np.diff(rotation.matrix.indptr) > 0)
            copies = scipy.sparse.vstack([copies, rotation.matrix])
            index = torch.cat([index, rows * cols + turned[filled[turned].any((1, 2))]])
            used, index = index.unique(return_inverse=True)
            copies = copies.tocsr()[used.numpy()]
        window_index = patch_index((frames,), patch[:1], stride[:1])

        # How often each voxel is read. Interpolation averages, so this bounds the norm.
        in_space = copies.T @ index.flatten().bincount(minlength=copies.shape[0]).numpy()
        in_time = window_index.flatten().bincount()
        self._cover = torch.from_numpy(in_space).to(like), in_time.to(like)
        self.squared_norm = float(in_space.max() * in_time.max())
        self.mean_cover = float(np.median(in_space) * in_time.median())

        self.copies = SparseMatrix.from_scipy(copies, like)
        self.index = index.to(like.device)
        self.windows = one_hot(window_index, frames).to(like)
        self._window_index = window_index.to(like.device)

    def local_steps(self, load: Tensor) -> Tensor:
        """Return a dual step for each patch, `(patches, slices, windows)`.

        It is 1 over the patch's largest `load * cover`. Each voxel's patches then share its
        budget, and together they meet the bound of `NormRegularizer.dual_step_size`.
        """
        in_space, in_time = self._cover
        table = (load.reshape(-1, len(in_space)) * in_space).T
        largest = patch_max(self.copies @ table, self.index.flatten(1))
        by_frame = largest.unflatten(1, (len(in_time), -1)).transpose(1, 2) * in_time
        return safe_ratio(1, by_frame[..., self._window_index].amax(-1))
