"""What the patch DCT and the patch tensor nuclear norm share."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchrecon.errors import check_count, check_flag
from torchrecon.geometry.grid import check_shape
from torchrecon.kernels.modes import is_tracked
from torchrecon.operators.base import LinearOperator
from torchrecon.operators.cache import Same
from torchrecon.operators.transforms.patches import check_patch
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.ranks.team import Team
from torchrecon.regularizers.base import NormRegularizer
from torchrecon.regularizers.norms import Norm
from torchrecon.regularizers.patch_cuts import Cuts
from torchrecon.regularizers.patch_layout import PatchLayout
from torchrecon.regularizers.patch_penalty import PatchPenalty, PlanarPenalty
from torchrecon.regularizers.pooling import LARGEST_EMPHASIS, pooled_emphasis
from torchrecon.regularizers.shared_slabs import SharedSlabs
from torchrecon.regularizers.slabs import SlabPenalty

# A float32 dual of more numbers than this is kept in half precision, where patches span slices.
_MOST_IN_FULL = 2**24


class PatchRegularizer(NormRegularizer):
    """A norm of overlapping patches in time and space. A subclass gives it for planar patches."""

    first_released: ClassVar[Mapping[str, Any]] = {"slices": 1, "keep_constant": False}

    def __init__(
        self,
        patch: Sequence[int],
        stride: Sequence[int] | None,
        slices: int | None,
        rotated: bool,
        keep_mean: bool,
        keep_constant: bool,
        pooled: bool,
        weight: float,
    ) -> None:
        super().__init__(weight)
        patch = check_shape("patch", _with_time(patch, 1), axes=3)
        stride = stride and _with_time(stride, max(patch[0] // 2, 1))
        self.patch, self.stride = check_patch(patch, stride, axes=3)
        self.slices = None if slices is None else check_count("slices", slices)
        self.rotated = check_flag("rotated", rotated)
        self.keep_mean = check_flag("keep_mean", keep_mean)
        self.keep_constant = check_flag("keep_constant", keep_constant)
        self.pooled = check_flag("pooled", pooled)
        self._scale: Tensor | None = None
        self._emphasis: Tensor | None = None
        self._support: Tensor | None = None
        self._overwrites = False
        self._team: Team | None = None

    @abstractmethod
    def _planar(self, layout: PatchLayout, like: Tensor) -> PlanarPenalty:
        """Return the penalty of the patches of a layout."""

    def adapted(self, model: PoissonModel) -> Self:
        scale, slices = model.penalty_scale() if self.keep_constant else None, self.slices
        if slices is None and model.is_volume:
            side = min(self.patch[1:]) * model.voxel_size[-1] / model.voxel_size[0]
            slices = max(2 * round(side / 2), 1)
        pools = self.pooled and self.keep_constant and self.patch[0] > 1
        emphasis = pooled_emphasis(model, slices) if pools else None
        return self.replace(_scale=scale, slices=slices, _emphasis=emphasis, _team=model.team)

    def within(self, support: Tensor) -> Self:
        return self.replace(_support=support)

    def operator(self, image: Tensor) -> LinearOperator:
        return self._penalty(image).operator

    def norm(self, image: Tensor) -> Norm:
        return self._penalty(image).norm

    def value(self, image: Tensor) -> Tensor:
        return self._penalty(image).value(image)

    def squared_norm_bound(self, image: Tensor) -> float:
        largest = 1.0 if self._emphasis is None else LARGEST_EMPHASIS
        return largest**2 * self._cuts(image).squared_norm

    def compact_zero_dual(self, image: Tensor) -> Tensor:
        shape = torch.Size(self.operator(image).output_shape)
        is_large = self._cuts(image).layout is None and shape.numel() > _MOST_IN_FULL
        halved = is_large and image.dtype == torch.float32
        dtype, penalty = torch.float16 if halved else image.dtype, self._penalty(image)
        if isinstance(penalty, SharedSlabs):
            return penalty.zero_dual(dtype)
        return image.new_zeros(shape, dtype=dtype)

    def dual_step_size(self, load: Tensor, local: bool) -> Tensor:
        """Return one step for each patch."""
        penalty = self._penalty(load)
        if local:
            return penalty.local_steps(load)
        return super().dual_step_size(load, local).expand(penalty.step_shape)

    def dual_step(self, dual: Tensor, image: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        penalty = self._penalty(image)
        if not penalty.has_parts or torch.is_grad_enabled() or is_tracked(dual, image, size):
            return penalty.dual_step(dual, image, size)
        new = dual if self._overwrites else torch.empty_like(dual)
        return new, penalty.step_by_parts(dual, image, size, new)

    def overwriting(self, image: Tensor) -> Self:
        return self.replace(_overwrites=True) if self._penalty(image).has_parts else self

    def extra_repr(self) -> str:
        cut = f"patch={self.patch}, stride={self.stride}, slices={self.slices}"
        return f"{cut}, rotated={self.rotated}"

    def _penalty(self, image: Tensor) -> PatchPenalty:
        cuts = self._cuts(image)
        if cuts.layout is not None:
            return self._planar(cuts.layout, image)
        if (team := self._team) is None:
            return self._of_slabs(cuts, image)
        # Sent to the ranks once for each set of tensors.
        names = "_scale", "_emphasis", *self.learnable_tensors()
        key = cuts, team, self.keep_mean, *(Same(getattr(self, name)) for name in names)
        return self._cache.get(key, lambda: SharedSlabs(self._of_slabs(cuts, image), team))

    def _of_slabs(self, cuts: Cuts, image: Tensor) -> SlabPenalty:
        parts = [self._planar(slab.layout, image) for slab in cuts.slabs]
        return SlabPenalty(cuts.slabs, parts, image, self.squared_norm_bound(image), self._emphasis)

    def _cuts(self, image: Tensor) -> Cuts:
        settings = self.patch, self.stride, self.slices or 1, self.rotated
        key = image.shape, image.device, image.dtype, settings, Same(self._support)
        return self._cache.get(key, lambda: Cuts(image, *settings, self._support))


def _with_time(sizes: Sequence[int], frames: int) -> Sequence[int]:
    """Two sizes are rows and columns."""
    return (frames, *sizes) if isinstance(sizes, Sequence) and len(sizes) == 2 else sizes
