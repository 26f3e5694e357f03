"""The nonlocal low-rank tensor penalty of Xie et al."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchrecon.errors import InputError, check_count, check_flag, check_positive
from torchrecon.kernels.modes import build_constant
from torchrecon.operators.cache import Same
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.physics.models.scales import frame_sum
from torchrecon.regularizers.base import SmoothRegularizer
from torchrecon.regularizers.guidance import standardised, with_anatomy
from torchrecon.regularizers.matching import match_blocks
from torchrecon.regularizers.norms import NuclearNorm
from torchrecon.regularizers.patch_groups import PatchGroups
from torchrecon.regularizers.pooling import constant_share, pooled_emphasis
from torchrecon.regularizers.tubes import half_spectrum, series_shape
from torchrecon.regularizers.windows import spectra


class NonlocalLowRank(SmoothRegularizer):
    """`sum_i min_L |L|_TNN + |L - X_i|^2 / (2 * threshold)` over groups of similar patches.

    `X_i` is a patch x neighbour x time tensor, and the minimiser `L` is its t-SVT. A solver
    matches the patches on a reference image of the scan and on any anatomy; called on its own, the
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
        slices: That a patch spans; the search reaches half as far through them. By default a patch
            of 3D PET or SPECT is as deep as it is wide, and any other has 1.
        guidance: How much a scan's anatomy counts in the match beside its activity; 0 ignores it.
        rematch: After this many iterations of `SplitBregman`, match again on the current image.
        pooled: As in `PatchDCT`.
    """

    learnable: ClassVar[Mapping[str, str]] = {"weight": "weights", "threshold": "thresholds"}
    first_released: ClassVar[Mapping[str, Any]] = {"keep_constant": False, "slices": 1}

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
        slices: int | None = None,
        guidance: float = 1.0,
        rematch: int | None = None,
        pooled: bool = True,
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
        self.slices = None if slices is None else check_count("slices", slices)
        self.guidance = check_positive("guidance", guidance, or_zero=True)
        self.rematch = None if rematch is None else check_count("rematch", rematch)
        self.pooled = check_flag("pooled", pooled)
        self._guide: Tensor | None = None
        self._support: Tensor | None = None
        self._groups: PatchGroups | None = None
        self._scale: Tensor | None = None
        self._level: Scalar = 1.0
        self._emphasis: Tensor | None = None

    @property
    def uses_anatomy(self) -> bool:
        return self.guidance > 0

    @property
    def looks_again_after(self) -> int | None:
        return self.rematch

    def looking_at(self, image: Tensor) -> Self:
        return self.replace(_guide=image)

    def within(self, support: Tensor) -> Self:
        return self.replace(_support=support)

    def adapted(self, model: PoissonModel) -> Self:
        term = self
        if self.slices is None and model.is_volume:
            as_deep_as_wide = round(self.patch * model.voxel_size[-1] / model.voxel_size[0])
            slices = max(min(as_deep_as_wide, model.composite_image().shape[1]), 1)
            term = self.replace(slices=slices)

        search = self.patch, term.slices, self.neighbours, self.radius, self.stride
        matched_on = self.reference, self.guidance, Same(self._guide), Same(self._support)
        key = "groups", search, matched_on, self.keep_mean
        groups = model.constant(key, lambda: term._match_scan(model))
        scale = model.penalty_scale() if self.keep_constant else None
        level = model.signal_level().square().mean().sqrt()
        pools = self.pooled and self.keep_constant
        emphasis = pooled_emphasis(model, term.slices) if pools else None
        return term.replace(_groups=groups, _scale=scale, _level=level, _emphasis=emphasis)

    def gain(self, image: Tensor) -> float:
        voxels = min(self.slices or 1, series_shape(image)[1]) * self.patch**2
        largest_singular_value_of_noise = math.sqrt(voxels) + math.sqrt(self.neighbours)
        mean_cover = self.neighbours * (self.patch / self.stride) ** 2
        return 0.5 * largest_singular_value_of_noise / mean_cover

    def value(self, image: Tensor) -> Tensor:
        (in_time, norm), threshold = self._spectrum(image), self.threshold * self._level

        def huber(planes: Tensor) -> Tensor:
            low_rank = norm.shrink(planes, threshold)
            return norm(low_rank) + (planes - low_rank).square().sum() / (2 * threshold)

        return self._groups_of(image).total(self._emphasised(image), in_time, huber)

    def majorizer(self, image: Tensor) -> tuple[Tensor, Tensor]:
        (in_time, norm), threshold = self._spectrum(image), self.threshold * self._level
        groups = self._groups_of(image)
        clipped = partial(norm.project, radius=threshold)
        residual = groups.filtered(self._emphasised(image), in_time, clipped)
        curvature = self._emphasised(self._emphasised(groups.cover)) / threshold
        return self._emphasised(residual) / threshold, curvature.expand_as(image)

    def _emphasised(self, image: Tensor) -> Tensor:
        return image if self._emphasis is None else self._emphasis * image

    def _spectrum(self, image: Tensor) -> tuple[Tensor, NuclearNorm]:
        """Return the transform along time, and the norm that makes its planes' the TNN."""
        frames = series_shape(image)[0]
        one_window = torch.eye(frames, dtype=image.dtype, device=image.device)[None]
        in_time = spectra(one_window, self._scale, constant_share(self._emphasis))
        return in_time, NuclearNorm(half_spectrum(frames, image)[1])

    def _groups_of(self, image: Tensor) -> PatchGroups:
        if self._groups is not None:
            return self._groups
        series = image.reshape(series_shape(image))
        reference = series.sum(0) if self.reference is None else series[self._frame(series)]
        return self._match(_peak_of_one(reference[None]), image)

    def _match_scan(self, model: PoissonModel) -> PatchGroups:
        series = model.composite_image()
        features = _peak_of_one(self._reference(model).reshape(1, *series_shape(series)[1:]))
        if model.anatomy is not None and self.guidance:
            features = with_anatomy(standardised(features, series.sum(0)), model, self.guidance)
        return self._match(features, series, (1.0, *model.voxel_size)[-3:])

    def _reference(self, model: PoissonModel) -> Tensor:
        series = model.composite_image()
        if self.reference is None:
            if self._guide is None:
                return series.sum(0)
            # By its counts for a unit of activity, since a short frame is mostly noise.
            return (safe_ratio(model.frame_trues, frame_sum(series)) * self._guide).sum(0)
        if self._guide is not None:
            return self._guide[self._frame(series)]
        chosen = torch.eye(len(series)).to(series)[self._frame(series)]
        return model.summed(chosen[None]).composite_image()

    def _frame(self, series: Tensor) -> int:
        if self.reference is None or self.reference >= len(series):
            raise InputError(
                f"reference is {self.reference}, but the frames are 0 to {len(series) - 1}."
            )
        if not series[self.reference].any():
            raise InputError(f"The reference frame, {self.reference}, is dead. Choose another.")
        return self.reference

    def _match(
        self, features: Tensor, like: Tensor, voxel_size: Sequence[float] = (1.0, 1.0, 1.0)
    ) -> PatchGroups:
        depth, side = self.slices or 1, min(self.patch, *like.shape[-2:])
        # Deep patches cost more, so along the slices their exemplars only touch.
        patch, stride = (depth, side, side), (depth, self.stride, self.stride)
        radius = (depth + 1) // 2 * (depth > 1), self.radius, self.radius
        search = patch, self.neighbours, radius, stride
        matches = match_blocks(features, *search, voxel_size=voxel_size, body=self._support)
        frame = like[0] if like.ndim > 2 else like
        return build_constant(lambda: PatchGroups.of(matches, frame, self.keep_mean))


def _peak_of_one(image: Tensor) -> Tensor:
    return image / image.abs().amax().clamp_min(torch.finfo(image.dtype).tiny)
