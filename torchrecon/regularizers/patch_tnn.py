"""The patch tensor nuclear norm of Häggström et al."""

import math
from collections.abc import Sequence

from torch import Tensor

from torchrecon.operators.base import LinearOperator
from torchrecon.regularizers.norms import Norm
from torchrecon.regularizers.patch_base import PatchRegularizer
from torchrecon.regularizers.tensor_stack import TensorStack


class PatchTNN(PatchRegularizer):
    """The tensor nuclear norm of overlapping patches of the image and of its copy at 45 degrees.

    Each patch gets a unitary Fourier transform along time, and the singular values of its
    `rows x cols` matrices at all frequencies are summed.

    Args:
        patch: `(frames, rows, cols)`; one frame, or only `(rows, cols)`, is the 2D penalty. A
            patch longer than the scan spans all its frames.
        stride: By default half a patch.
        rotated: Whether to add the copy at 45 degrees, which hides the patch grid.
        keep_mean: Leave each patch's mean in each frame free, so that activity is not pulled down.
        keep_constant: In a solver, activity that is constant in time has no change to penalise,
            whatever the frames' noise. False is the penalty of release 0.1.0.
        weight: Multiplies the penalty.
    """

    def __init__(
        self,
        patch: Sequence[int] = (1000, 8, 8),
        stride: Sequence[int] | None = None,
        *,
        rotated: bool = True,
        keep_mean: bool = True,
        keep_constant: bool = True,
        weight: float = 1.0,
    ) -> None:
        super().__init__(patch, stride, rotated, keep_mean, keep_constant, weight)

    def gain(self, image: Tensor) -> float:
        layout = self._layout(image)
        largest_singular_value_of_noise = sum(map(math.sqrt, layout.index.shape[1:]))
        return 0.6 * largest_singular_value_of_noise / layout.mean_cover

    def operator(self, image: Tensor) -> LinearOperator:
        return self._stack(image).operator(math.sqrt(self.squared_norm_bound(image)))

    def norm(self, image: Tensor) -> Norm:
        return self._stack(image).norm

    def dual_step(self, dual: Tensor, image: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        return super().dual_step(dual, image, size[..., None])

    def _stack(self, image: Tensor) -> TensorStack:
        layout = self._layout(image)

        def build() -> TensorStack:
            pixels = layout.copies.host
            return TensorStack(image, layout.index, pixels, layout.windows, self.keep_mean)

        return self._cache.get((layout, self.keep_mean), build).for_scale(self._scale)
