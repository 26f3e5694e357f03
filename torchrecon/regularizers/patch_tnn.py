"""The patch tensor nuclear norm of Häggström et al."""

import math
from collections.abc import Sequence

from torch import Tensor

from torchrecon.operators.base import LinearOperator
from torchrecon.regularizers.norms import Norm
from torchrecon.regularizers.patch_base import PatchRegularizer
from torchrecon.regularizers.patch_layout import PatchLayout
from torchrecon.regularizers.patch_penalty import PlanarPenalty
from torchrecon.regularizers.pooling import constant_share
from torchrecon.regularizers.tensor_stack import TensorStack


class PatchTNN(PatchRegularizer):
    """The tensor nuclear norm of overlapping patches of the image and of its copy at 45 degrees.

    Each patch gets a unitary Fourier transform along time, and the singular values of its
    `rows x cols` matrices at all frequencies are summed. A patch that spans slices gets a DCT
    along them first.

    Args:
        patch: `(frames, rows, cols)`; one frame, or only `(rows, cols)`, is the 2D penalty. A
            patch longer than the scan spans all its frames.
        stride: By default half a patch.
        slices: How many a patch spans. By default it is as deep as it is wide in 3D PET and SPECT,
            and lies in one slice of any other image.
        rotated: Whether to add the copy at 45 degrees, which hides the patch grid.
        keep_mean: Leave each patch's mean in each frame free, so that activity is not pulled down.
        keep_constant: In a solver, activity that is constant in time has no change to penalise,
            whatever the frames' noise. False is the penalty of release 0.1.0.
        pooled: In a solver and a dynamic volume, lean on all frames together: penalise what is
            constant in time half as much, and divide by the root of the composite image first.
        weight: Multiplies the penalty.
    """

    def __init__(
        self,
        patch: Sequence[int] = (1000, 8, 8),
        stride: Sequence[int] | None = None,
        *,
        slices: int | None = None,
        rotated: bool = True,
        keep_mean: bool = True,
        keep_constant: bool = True,
        pooled: bool = True,
        weight: float = 1.0,
    ) -> None:
        super().__init__(patch, stride, slices, rotated, keep_mean, keep_constant, pooled, weight)

    def gain(self, image: Tensor) -> float:
        cuts = self._cuts(image)
        largest_singular_value_of_noise = sum(map(math.sqrt, cuts.patch[1:]))
        return (
            (0.9 if cuts.is_static_volume else 0.6)
            * largest_singular_value_of_noise
            / cuts.mean_cover
        )

    def _planar(self, layout: PatchLayout, like: Tensor) -> PlanarPenalty:
        def build() -> TensorStack:
            series = like.new_zeros(()).expand(layout.shape)
            centred = self.keep_mean * layout.has_mean
            return TensorStack(series, layout.index, layout.copies.host, layout.windows, centred)

        stack = layout.tables.get(self.keep_mean, build)
        return _PlanarTNN(layout, stack.for_scale(self._scale, constant_share(self._emphasis)))


class _PlanarTNN(PlanarPenalty):
    def __init__(self, layout: PatchLayout, stack: TensorStack) -> None:
        super().__init__(layout)
        self._stack = stack

    @property
    def operator(self) -> LinearOperator:
        return self._stack.operator(math.sqrt(self.layout.squared_norm))

    @property
    def norm(self) -> Norm:
        return self._stack.norm

    def dual_step(self, dual: Tensor, image: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        operator = self.operator
        new = self.norm.project(dual.addcmul(size[..., None], operator(image)))
        return new, operator.adjoint(new)
