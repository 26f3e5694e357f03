"""The patch DCT penalty of Häggström et al."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrecon.kernels import patch_dual, patches
from torchrecon.kernels.lanes import LANES
from torchrecon.kernels.modes import full_precision
from torchrecon.operators.base import FunctionOperator, LinearOperator
from torchrecon.operators.transforms.dct import dct_matrix
from torchrecon.regularizers.norms import L1Norm, Norm
from torchrecon.regularizers.patch_base import PatchRegularizer
from torchrecon.regularizers.patch_layout import PatchLayout
from torchrecon.regularizers.patch_penalty import PlanarPenalty
from torchrecon.regularizers.pooling import constant_share
from torchrecon.regularizers.tubes import from_table, to_table
from torchrecon.regularizers.windows import levelled

# The tables of a taller stack would take half as much memory again as its dual.
_MOST_PLANES_AT_ONCE = 16
_SQUARINGS = 8


class PatchDCT(PatchRegularizer):
    """`sum |DCT(patch)|` over overlapping patches of the image and of its copy at 45 degrees.

    Args:
        patch: `(frames, rows, cols)`; one frame, or only `(rows, cols)`, is the 2D penalty.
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

    Attributes:
        log_gains: `patch`-shaped logarithms of a weight for each coefficient, or None.
        mixing: `(3, n, n)`: turns each axis's basis by `exp(mixing - mixing^T)`, or None. The
            transform stays orthogonal, and the mean stays its first row. A network learns both.
    """

    def __init__(
        self,
        patch: Sequence[int] = (8, 8, 8),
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
        self.log_gains: Tensor | None = None
        self.mixing: Tensor | None = None

    def learnable_tensors(self) -> dict[str, tuple[str, Tensor]]:
        others = max(self.patch) - 1
        return {
            "log_gains": ("gains", torch.zeros(self.patch)),
            "mixing": ("transform", torch.zeros(3, others, others)),
        }

    def gain(self, image: Tensor) -> float:
        cuts = self._cuts(image)
        of_volumes = cuts.is_static_volume or self._emphasis is not None
        return (1.7 if of_volumes else 1.4) / cuts.mean_cover

    @full_precision
    def _planar(self, layout: PatchLayout, like: Tensor) -> PlanarPenalty:
        sizes = layout.windows.shape[1], *layout.index.shape[1:]
        time, rows, cols = (self._basis(layout, axis, size) for axis, size in enumerate(sizes))
        windows = levelled(layout.windows, self._scale, constant_share(self._emphasis))
        in_time = (time @ windows).flatten(0, 1)
        return _PlanarDCT(layout, in_time, (rows, cols), self._limits(layout, like))

    def _basis(self, layout: PatchLayout, axis: int, size: int) -> Tensor:
        basis = layout.tables.get(("dct", size), lambda: dct_matrix(size, layout.windows))
        if self.mixing is None:
            return basis
        generator = pad(self.mixing[axis].to(basis), (1, 0, 1, 0))[:size, :size]
        return _exponential(generator - generator.T) @ basis

    def _limits(self, layout: PatchLayout, like: Tensor) -> Tensor:
        """Return each coefficient's weight, `(rows, cols, planes, windows * length)`."""
        (windows, length, _), (_, rows, cols) = layout.windows.shape, layout.index.shape
        limits = like.new_ones(rows, cols, layout.planes, length)
        limits[0, 0] = 1 - self.keep_mean * layout.has_mean[:, None]
        if self.log_gains is not None:
            gains = self.log_gains[:length, :rows, :cols].to(like).exp()
            limits = limits * gains.movedim(0, -1)[:, :, None]
        return limits.repeat(1, 1, 1, windows)


class _PlanarDCT(PlanarPenalty):
    """`in_time` is the windowed transform along time, and `bases` are those of rows and columns."""

    def __init__(
        self, layout: PatchLayout, in_time: Tensor, bases: patches.Bases, limits: Tensor
    ) -> None:
        super().__init__(layout)
        self._in_time, self._patching, self._limits = in_time, (layout.index, bases), limits

    @property
    def operator(self) -> LinearOperator:
        layout = self.layout

        def analyse(image: Tensor) -> Tensor:
            return patches.analyse(self._table(image), *self._patching)

        def synthesise(dual: Tensor) -> Tensor:
            table = patches.synthesise(dual, *self._patching, layout.copies.host.shape[0])
            return self._image(table, layout.shape)

        dual_shape = -(-layout.planes * len(self._in_time) // LANES), *layout.index.shape, LANES
        bound = layout.squared_norm**0.5
        return FunctionOperator(analyse, synthesise, (layout.shape, dual_shape), bound)

    @property
    def norm(self) -> Norm:
        return L1Norm(patches.by_block(self._limits_of())[:, None])

    def value(self, image: Tensor) -> Tensor:
        return patch_dual.weighted_sum(self._table(image), self._limits_of(), *self._patching)

    def dual_step(self, dual: Tensor, image: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        return self._fused_step(dual, image, size, self._limits_of())

    @property
    def has_parts(self) -> bool:
        return self.layout.planes > _MOST_PLANES_AT_ONCE

    def step_by_parts(self, dual: Tensor, image: Tensor, size: Tensor, new: Tensor) -> Tensor:
        # The fewest planes whose channels fill whole blocks.
        planes = LANES // math.gcd(len(self._in_time), LANES)
        blocks = planes * len(self._in_time) // LANES
        back = torch.empty_like(image)
        for group in range(-(-self.layout.planes // planes)):
            part, own = (slice(group * n, (group + 1) * n) for n in (planes, blocks))
            pieces = dual[own], image[:, part], size[:, part], self._limits_of(part)
            new[own], back[:, part] = self._fused_step(*pieces)
        return back

    def _fused_step(
        self, dual: Tensor, image: Tensor, size: Tensor, limits: Tensor
    ) -> tuple[Tensor, Tensor]:
        sizes = size.flatten(1).repeat_interleave(self.layout.windows.shape[1], dim=1)
        new, back = patch_dual.dual_step(
            dual, self._table(image), _in_whole_blocks(sizes), limits, *self._patching
        )
        return new, self._image(back, image.shape)

    def _limits_of(self, planes: slice = slice(None)) -> Tensor:
        return _in_whole_blocks(self._limits[:, :, planes].flatten(2))

    def _table(self, image: Tensor) -> Tensor:
        return self.layout.copies @ _in_whole_blocks(to_table(image, self._in_time).flatten(1))

    def _image(self, table: Tensor, shape: Sequence[int]) -> Tensor:
        channels = shape[1] if len(shape) == 4 else 1, len(self._in_time)
        table = (self.layout.copies.T @ table)[:, : math.prod(channels)]
        return from_table(table.unflatten(1, channels), self._in_time, shape)


def _exponential(matrix: Tensor) -> Tensor:
    """Apple's GPUs have no `matrix_exp`, and CUDA's waits for the host: they scale and square."""
    if matrix.is_cpu:
        return torch.matrix_exp(matrix)
    excess = small = matrix / 2**_SQUARINGS  # over the identity, which would swamp its digits
    for order in range(8, 1, -1):
        excess = small + small @ excess / order
    for _ in range(_SQUARINGS):
        excess = 2 * excess + excess @ excess
    return excess + torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)


def _in_whole_blocks(channels: Tensor) -> Tensor:
    missing = -channels.shape[-1] % LANES
    return pad(channels, (0, missing)) if missing else channels
