"""The patch DCT penalty of Häggström et al."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrecon.kernels import patch_dual
from torchrecon.kernels.lanes import LANES
from torchrecon.kernels.modes import full_precision
from torchrecon.operators.base import FunctionOperator, LinearOperator
from torchrecon.operators.transforms.dct import dct_matrix
from torchrecon.regularizers.norms import L1Norm, Norm
from torchrecon.regularizers.patch_base import PatchRegularizer
from torchrecon.regularizers.patch_layout import PatchLayout
from torchrecon.regularizers.tubes import from_table, to_table
from torchrecon.regularizers.windows import levelled

# The tables of a taller stack would take half as much memory again as its dual.
_MOST_SLICES_AT_ONCE = 16


class PatchDCT(PatchRegularizer):
    """`sum |DCT(patch)|` over overlapping patches of the image and of its copy at 45 degrees.

    Args:
        patch: `(frames, rows, cols)`; one frame, or only `(rows, cols)`, is the 2D penalty.
        stride: By default half a patch.
        rotated: Whether to add the copy at 45 degrees, which hides the patch grid.
        keep_mean: Leave each patch's mean in each frame free, so that activity is not pulled down.
        keep_constant: In a solver, activity that is constant in time has no change to penalise,
            whatever the frames' noise. False is the penalty of release 0.1.0.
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
        rotated: bool = True,
        keep_mean: bool = True,
        keep_constant: bool = True,
        weight: float = 1.0,
    ) -> None:
        super().__init__(patch, stride, rotated, keep_mean, keep_constant, weight)
        self.log_gains: Tensor | None = None
        self.mixing: Tensor | None = None

    def learnable_tensors(self) -> dict[str, tuple[str, Tensor]]:
        others = max(self.patch) - 1
        return {
            "log_gains": ("gains", torch.zeros(self.patch)),
            "mixing": ("transform", torch.zeros(3, others, others)),
        }

    def gain(self, image: Tensor) -> float:
        return 1.4 / self._layout(image).mean_cover

    def operator(self, image: Tensor) -> LinearOperator:
        layout = self._layout(image)
        in_time, bases = self._transforms(layout, image)
        stacked = layout.copies.host.shape[0]

        def analyse(x: Tensor) -> Tensor:
            return patch_dual.analyse(_table(x, in_time, layout), layout.index, bases)

        def synthesise(dual: Tensor) -> Tensor:
            table = patch_dual.synthesise(dual, layout.index, bases, stacked)
            return _image(table, in_time, layout, image.shape)

        dual_shape = -(-layout.slices * len(in_time) // LANES), *layout.index.shape, LANES
        bound = layout.squared_norm**0.5
        return FunctionOperator(analyse, synthesise, (image.shape, dual_shape), bound)

    def norm(self, image: Tensor) -> Norm:
        limits = self._limits(self._layout(image), image)
        return L1Norm(patch_dual.by_block(limits)[:, None])

    def value(self, image: Tensor) -> Tensor:
        layout = self._layout(image)
        in_time, bases = self._transforms(layout, image)
        table = _table(image, in_time, layout)
        return patch_dual.weighted_sum(table, self._limits(layout, image), layout.index, bases)

    def dual_step(self, dual: Tensor, image: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        layout = self._layout(image)
        if layout.slices <= _MOST_SLICES_AT_ONCE or torch.is_grad_enabled():
            return self._fused_step(dual, image, size)
        # The fewest slices whose channels fill whole blocks.
        channels = layout.windows[..., 0].numel()
        slices = LANES // math.gcd(channels, LANES)
        blocks = slices * channels // LANES
        new, back = torch.empty_like(dual), torch.empty_like(image)
        for group in range(-(-layout.slices // slices)):
            part, own = (slice(group * n, (group + 1) * n) for n in (slices, blocks))
            new[own], back[:, part] = self._fused_step(dual[own], image[:, part], size[:, part])
        return new, back

    def _fused_step(self, dual: Tensor, image: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        layout = self._layout(image)
        in_time, bases = self._transforms(layout, image)
        sizes = _in_whole_blocks(size.flatten(1).repeat_interleave(layout.windows.shape[1], dim=1))
        new, back = patch_dual.dual_step(
            dual,
            _table(image, in_time, layout),
            sizes,
            self._limits(layout, image),
            layout.index,
            bases,
        )
        return new, _image(back, in_time, layout, image.shape)

    @full_precision
    def _transforms(self, layout: PatchLayout, like: Tensor) -> tuple[Tensor, patch_dual.Bases]:
        """Return the windowed transform along time, and the bases of rows and columns."""
        sizes = layout.windows.shape[1], *layout.index.shape[1:]
        time, rows, cols = (self._basis(axis, size, like) for axis, size in enumerate(sizes))
        return (time @ levelled(layout.windows, self._scale)).flatten(0, 1), (rows, cols)

    def _basis(self, axis: int, size: int, like: Tensor) -> Tensor:
        basis = dct_matrix(size, like)
        if self.mixing is None:
            return basis
        generator = pad(self.mixing[axis].to(like), (1, 0, 1, 0))[:size, :size]
        # Apple's GPUs have no matrix exponential, and the matrix is tiny.
        return torch.matrix_exp((generator - generator.T).cpu()).to(like) @ basis

    def _limits(self, layout: PatchLayout, like: Tensor) -> Tensor:
        """Return each coefficient's weight, `(rows, cols, channels)`."""
        (windows, length, _), (_, rows, cols) = layout.windows.shape, layout.index.shape
        limits = like.new_ones(length, rows, cols)
        limits[:, 0, 0] = not self.keep_mean
        if self.log_gains is not None:
            limits = limits * self.log_gains[:length, :rows, :cols].to(like).exp()
        return _in_whole_blocks(limits.movedim(0, -1).repeat(1, 1, layout.slices * windows))


def _table(image: Tensor, in_time: Tensor, layout: PatchLayout) -> Tensor:
    return layout.copies @ _in_whole_blocks(to_table(image, in_time).flatten(1))


def _image(table: Tensor, in_time: Tensor, layout: PatchLayout, shape: Sequence[int]) -> Tensor:
    channels = (layout.copies.T @ table)[:, : layout.slices * len(in_time)]
    return from_table(channels.unflatten(1, (layout.slices, -1)), in_time, shape)


def _in_whole_blocks(channels: Tensor) -> Tensor:
    missing = -channels.shape[-1] % LANES
    return pad(channels, (0, missing)) if missing else channels
