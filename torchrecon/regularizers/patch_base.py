"""What the patch DCT and the patch tensor nuclear norm share."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

from torch import Tensor

from torchrecon.errors import check_flag
from torchrecon.geometry.grid import check_shape
from torchrecon.operators.transforms.patches import check_patch
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.regularizers.base import NormRegularizer
from torchrecon.regularizers.patch_layout import PatchLayout


class PatchRegularizer(NormRegularizer):
    """A norm of overlapping `(frames, rows, cols)` patches, cut from each slice."""

    first_released: ClassVar[Mapping[str, Any]] = {"keep_constant": False}

    def __init__(
        self,
        patch: Sequence[int],
        stride: Sequence[int] | None,
        rotated: bool,
        keep_mean: bool,
        keep_constant: bool,
        weight: float,
    ) -> None:
        super().__init__(weight)
        patch = check_shape("patch", _with_time(patch, 1), axes=3)
        stride = stride and _with_time(stride, max(patch[0] // 2, 1))
        self.patch, self.stride = check_patch(patch, stride, axes=3)
        self.rotated = check_flag("rotated", rotated)
        self.keep_mean = check_flag("keep_mean", keep_mean)
        self.keep_constant = check_flag("keep_constant", keep_constant)
        self._scale: Tensor | None = None

    def adapted(self, model: PoissonModel) -> Self:
        return self.replace(_scale=model.penalty_scale() if self.keep_constant else None)

    def squared_norm_bound(self, image: Tensor) -> float:
        return self._layout(image).squared_norm

    def dual_step_size(self, load: Tensor, local: bool) -> Tensor:
        """Return one step for each patch, `(patches, slices, windows)`."""
        layout = self._layout(load)
        if local:
            return layout.local_steps(load)
        shape = len(layout.index), layout.slices, len(layout.windows)
        return super().dual_step_size(load, local).expand(shape)

    def extra_repr(self) -> str:
        return f"patch={self.patch}, stride={self.stride}, rotated={self.rotated}"

    def _layout(self, image: Tensor) -> PatchLayout:
        settings = self.patch, self.stride, self.rotated
        key = image.shape, image.device, image.dtype, settings
        return self._cache.get(key, lambda: PatchLayout(image, *settings))


def _with_time(sizes: Sequence[int], frames: int) -> Sequence[int]:
    """Two sizes are rows and columns."""
    return (frames, *sizes) if isinstance(sizes, Sequence) and len(sizes) == 2 else sizes
