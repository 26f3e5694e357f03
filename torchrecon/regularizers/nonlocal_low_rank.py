"""The nonlocal low-rank tensor penalty of Xie et al."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import scipy.sparse
import torch
from torch import Tensor

from torchrecon.errors import InputError, check_count, check_flag, check_positive
from torchrecon.kernels.modes import build_constant
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.regularizers.base import SmoothRegularizer
from torchrecon.regularizers.matching import match_blocks
from torchrecon.regularizers.tensor_stack import TensorStack
from torchrecon.regularizers.tubes import series_shape


class NonlocalLowRank(SmoothRegularizer):
    """`sum_i min_L |L|_TNN + |L - X_i|^2 / (2 * threshold)` over groups of similar patches.

    `X_i` is a patch x neighbour x time tensor, and the minimiser `L` is its t-SVT. A solver
    matches the patches once, on a reference image of the scan; called on its own, the
    regularizer matches them on the sum of the frames that it is given.

    Args:
        patch: The side of a patch, in pixels.
        neighbours: The patches in a group, its exemplar included.
        radius: How far to search, in pixels.
        stride: The step between exemplars.
        threshold: Of the singular values; in a solver, a share of the typical activity.
        reference: The frame to match on; by default all frames together.
        keep_mean: Leave each group's mean in each frame free, so that activity is not pulled down.
        keep_constant: In a solver, activity that is constant in time has no change to penalise,
            whatever the frames' noise. False is the penalty of release 0.1.0.
        weight: Multiplies the penalty.
    """

    learnable: ClassVar[Mapping[str, str]] = {"weight": "weights", "threshold": "thresholds"}
    first_released: ClassVar[Mapping[str, Any]] = {"keep_constant": False}

    def __init__(
        self,
        patch: int = 3,
        neighbours: int = 10,
        *,
        radius: int = 7,
        stride: int = 2,
        threshold: float = 0.1,
        reference: int | None = None,
        keep_mean: bool = True,
        keep_constant: bool = True,
        weight: float = 1.0,
    ) -> None:
        super().__init__(weight)
        self.patch = check_count("patch", patch)
        self.neighbours = check_count("neighbours", neighbours, minimum=2)
        self.radius = check_count("radius", radius)
        self.stride = min(check_count("stride", stride), self.patch)
        self.threshold: Scalar = check_positive("threshold", threshold)
        self.reference = None if reference is None else check_count("reference", reference, 0)
        self.keep_mean = check_flag("keep_mean", keep_mean)
        self.keep_constant = check_flag("keep_constant", keep_constant)
        self._groups: _Groups | None = None
        self._level: Scalar = 1.0

    def adapted(self, model: PoissonModel) -> Self:
        def build() -> _Groups:
            series = model.composite_image()
            if self.reference is None:
                return self._match(series.sum(0), series)
            chosen = torch.eye(len(series)).to(series)[self._frame(series)]
            return self._match(model.summed(chosen[None]).composite_image(), series)

        settings = self.patch, self.neighbours, self.radius, self.stride, self.keep_mean
        groups = model.constant(("groups", self.reference, settings), build)
        groups = groups.for_scale(model.penalty_scale() if self.keep_constant else None)
        return self.replace(_groups=groups, _level=model.signal_level().square().mean().sqrt())

    def gain(self, image: Tensor) -> float:
        largest_singular_value_of_noise = self.patch + math.sqrt(self.neighbours)
        mean_cover = self.neighbours * (self.patch / self.stride) ** 2
        return 0.5 * largest_singular_value_of_noise / mean_cover

    def value(self, image: Tensor) -> Tensor:
        groups, threshold = self._groups_of(image), self.threshold * self._level
        tensors = groups.analyse(image)
        low_rank = groups.norm.shrink(tensors, threshold)
        return groups.norm(low_rank) + (tensors - low_rank).square().sum() / (2 * threshold)

    def majorizer(self, image: Tensor) -> tuple[Tensor, Tensor]:
        groups, threshold = self._groups_of(image), self.threshold * self._level
        residual = groups.norm.project(groups.analyse(image), threshold)
        return groups.synthesise(residual) / threshold, (groups.cover / threshold).expand_as(image)

    def _groups_of(self, image: Tensor) -> "_Groups":
        if self._groups is not None:
            return self._groups
        series = image.reshape(series_shape(image))
        reference = series.sum(0) if self.reference is None else series[self._frame(series)]
        return self._match(reference, image)

    def _frame(self, series: Tensor) -> int:
        if self.reference is None or self.reference >= len(series):
            raise InputError(
                f"reference is {self.reference}, but the frames are 0 to {len(series) - 1}."
            )
        if not series[self.reference].any():
            raise InputError(f"The reference frame, {self.reference}, is dead. Choose another.")
        return self.reference

    def _match(self, reference: Tensor, like: Tensor) -> "_Groups":
        features = reference.reshape(1, *series_shape(like)[1:])
        features = features / features.abs().amax().clamp_min(torch.finfo(like.dtype).tiny)
        matches = match_blocks(features, self.patch, self.neighbours, self.radius, self.stride)
        return build_constant(lambda: _Groups(like, matches.pixels, self.keep_mean))


class _Groups(TensorStack):
    """Each slice has its own groups, so the slices are laid side by side as one tall image."""

    def __init__(self, like: Tensor, pixels: Tensor, keep_mean: bool) -> None:
        frames, slices, rows, cols = series_shape(like)
        self._series_shape, self._tall_shape = like.shape, (frames, slices * rows, cols)
        voxels = slices * rows * cols
        windows = torch.eye(frames).to(like)[None]
        identity = scipy.sparse.eye_array(voxels, format="csr")
        super().__init__(like.reshape(self._tall_shape), pixels, identity, windows, keep_mean)
        self.cover = (
            pixels.flatten()
            .bincount(minlength=voxels)
            .to(like)
            .view(like.shape[-max(like.ndim - 1, 2) :])
        )

    def analyse(self, image: Tensor) -> Tensor:
        return super().analyse(image.reshape(self._tall_shape))

    def synthesise(self, planes: Tensor) -> Tensor:
        return super().synthesise(planes).view(self._series_shape)
