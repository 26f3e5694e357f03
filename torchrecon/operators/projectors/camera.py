"""What the gamma cameras share: views, the attenuation map, and the detector's response."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchrecon.errors import InputError, check_positive
from torchrecon.geometry.grid import check_shape, finite_vector, per_axis
from torchrecon.kernels.modes import build_constant, check_constant, is_tracked, varies
from torchrecon.operators.base import Projector
from torchrecon.operators.cache import Cache

T = TypeVar("T")
Numbers = Tensor | np.ndarray | Sequence[float] | float

# Angles stored in float32 differ by this much after many turns, and no detector can tell.
_SAME_ANGLE = 1e-4


class Camera(Projector):
    """A rotating gamma camera: `(..., slices, rows, cols)` to `(..., views, detector rows, bins)`.

    A pose is a view's angle and its distances from the axis. Views that repeat a pose, on a later
    rotation or with another head, are projected once. A subclass maps between volumes of
    `(rows, cols, batch, slices)` and the projections of `poses`, `(poses, bins, batch, rows)`.
    """

    view_axis = -3

    def __init__(
        self,
        image_shape: Sequence[int],
        detector_shape: Sequence[int],
        angles: Numbers,
        distances: dict[str, Numbers],
        voxel_size: float | Sequence[float],
        bin_size: float | Sequence[float],
        blur: Sequence[float] | None,
        mu_map: Tensor | None,
    ) -> None:
        angles = finite_vector("angles", angles)
        detector = check_shape("detector_shape", detector_shape, axes=2)
        super().__init__(check_shape("image_shape", image_shape, axes=3), (len(angles), *detector))
        self.slice_thickness, self.pixel_size, width = per_axis("voxel_size", voxel_size, 3)
        if width != self.pixel_size:
            raise InputError(f"Pixels must be square, but voxel_size is {voxel_size}.")
        self.row_size, self.bin_size = per_axis("bin_size", bin_size, 2)
        self.blur = (0.0, 0.0) if blur is None else check_blur(blur)
        if mu_map is not None and mu_map.shape not in (self.input_shape, self.input_shape[1:]):
            raise InputError(
                f"mu_map has shape {tuple(mu_map.shape)}, but the image has {self.input_shape}."
            )
        self.mu_map = mu_map
        columns = [_per_view(name, value, len(angles)) for name, value in distances.items()]
        views = torch.stack([angles, *columns], dim=1)
        self.poses, self._pose_of_view = build_constant(lambda: _distinct_poses(views))
        self._cache = Cache(size=8 + 4 * len(self.poses))
        self._own_cache = Cache()  # of these views alone: no subset shares it

    @property
    def requires_grad(self) -> bool:
        return varies(self.mu_map)

    @abstractmethod
    def _project(self, volume: Tensor) -> Tensor:
        """Return the projections of each pose."""

    @abstractmethod
    def _back_project(self, projections: Tensor) -> Tensor:
        """Return the adjoint of `_project`."""

    def subset(self, views: Tensor | Sequence[int]) -> Self:
        chosen = self._pose_of_view[torch.as_tensor(views).cpu()]
        kept, pose_of_view = chosen.unique(return_inverse=True)
        camera = copy.copy(self)
        camera.poses, camera._pose_of_view = self.poses[kept], pose_of_view
        camera._own_cache = Cache()
        camera.output_shape = (len(chosen), *self.output_shape[1:])
        return camera

    def _forward(self, x: Tensor) -> Tensor:
        projections = self._project(x.permute(2, 3, 0, 1)).permute(2, 0, 3, 1).contiguous()
        return projections.index_select(1, self._poses_on(x.device))

    def _adjoint(self, y: Tensor) -> Tensor:
        projections = y.new_zeros(len(y), len(self.poses), *self.output_shape[1:])
        projections = projections.index_add(1, self._poses_on(y.device), y)
        return self._back_project(projections.permute(1, 3, 0, 2)).permute(2, 3, 0, 1).contiguous()

    def _poses_on(self, device: torch.device) -> Tensor:
        return self._own_cache.get(device, lambda: self._pose_of_view.to(device))

    def _with_autograd(self, x: Tensor, transposed: bool) -> Tensor:
        if self._tracks_attenuation():
            # The map is not linear in mu_map, so autograd has to see the plain torch operations.
            return self._mapped(x, transposed)
        return super()._with_autograd(x, transposed)

    def _tracks_attenuation(self) -> bool:
        return is_tracked(self.mu_map)

    def _table(self, key: Hashable, like: Tensor, build: Callable[[], T]) -> T:
        """Return a table that the subsets of this camera share."""
        return self._cache.get((key, like.device, like.dtype), build)

    def _attenuation_table(self, key: Hashable, like: Tensor, build: Callable[[], T]) -> T:
        """Return a table made from `mu_map`. One that is being learned changes, and is not kept."""
        return build() if self.requires_grad else self._table(key, like, build)

    def _mu_per_pixel(self, like: Tensor) -> Tensor | None:
        """Return the attenuation over one pixel's length, `(rows, cols, slices)`."""
        if self.mu_map is None:
            return None
        return (self.mu_map.to(like) * self.pixel_size).expand(self.input_shape).permute(1, 2, 0)


def check_blur(blur: Any) -> tuple[float, float]:
    """Return the slope and the intercept of a collimator's blur."""
    values = finite_vector("blur", _flat("blur", blur)).tolist()
    if len(values) != 2:
        raise InputError(
            f"blur must be two numbers, not {values}: the slope and the intercept (mm) of the "
            "Gaussian sigma against distance, such as [0.0163,1.466]."
        )
    slope, intercept = (check_positive("Each of blur", each, or_zero=True) for each in values)
    return slope, intercept


def cell_response(
    sources: Tensor, width: Tensor | float, cells: Tensor, cell_width: float, sigma: Tensor
) -> Tensor:
    """Return the share of each source that falls in each detector cell, `(..., cells, sources)`.

    A source is uniform over `width` about its position, and is blurred by a Gaussian.
    `sources` is `(..., sources)`; `width` and `sigma` are `(..., 1)`.
    """
    gap = (cells[:, None] - sources[..., None, :]).abs()
    width = torch.as_tensor(width, dtype=gap.dtype)[..., None]
    sigma = sigma[..., None].clamp_min(1e-9 * cell_width)

    def twice_integrated(shift: Tensor) -> Tensor:
        z = (shift - gap) / sigma
        return sigma * (z * torch.special.ndtr(z) + (-z * z / 2).exp() / math.sqrt(2 * math.pi))

    outer, inner = (cell_width + width) / 2, (cell_width - width) / 2
    share = twice_integrated(outer) + twice_integrated(-outer)
    share = (share - twice_integrated(inner) - twice_integrated(-inner)) / width
    return torch.where(share > 1e-7, share, 0)  # denormal numbers slow a product down


def _flat(name: str, value: Any) -> Tensor | np.ndarray:
    return value.flatten() if isinstance(value, Tensor) else np.ravel(check_constant(name, value))


def _per_view(name: str, value: Numbers, views: int) -> Tensor:
    vector = finite_vector(name, _flat(name, value))
    if len(vector) not in (1, views) or (vector <= 0).any():
        raise InputError(f"{name} must be one positive number, or one for each of {views} views.")
    return vector.expand(views)


def _distinct_poses(views: Tensor) -> tuple[Tensor, Tensor]:
    """Return the distinct rows of `(angle, *distances)`, and which of them each view has."""
    angles, order = ((views[:, 0] + _SAME_ANGLE) % math.tau).sort()
    group = (angles.diff(prepend=angles[:1]) > _SAME_ANGLE).cumsum(0)[order.argsort()]
    keys = torch.column_stack([group, views[:, 1:]]).numpy()
    _, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return views[first], torch.from_numpy(inverse.ravel())
