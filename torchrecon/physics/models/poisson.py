"""What a Poisson solver needs from the data, and what follows from that for any kind of data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from itertools import cycle, islice
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

from torchrecon.operators.cache import Cache
from torchrecon.operators.transforms.blur import gaussian_filter
from torchrecon.physics.likelihood import NEGLIGIBLE, em_correction, safe_ratio
from torchrecon.physics.models import scales
from torchrecon.physics.models.body import find_body
from torchrecon.physics.models.scales import frame_sum

if TYPE_CHECKING:
    from torchrecon.ranks.team import Team

T = TypeVar("T")

_COMPOSITE_ITERATIONS = 16
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class PoissonModel(ABC):
    """Counts whose mean is `G A image + background`, as a solver sees them.

    The abstract methods are all that a kind of data must give. None of them shows a bin or an
    event: images are `(frames, [slices,] rows, cols)` in activity, and a number for each frame is
    `(frames, 1, ...)` like an image. What does not depend on the image is worked out once.

    Attributes:
        anatomy: In a study's own `model`, its anatomical image on the grid, if it has one.
        mu_map: The same for its attenuation map.
        is_volume: Whether the slices are measured together, as in 3D PET and SPECT.
        team: The processes that share its work, if several do. A penalty may use them too.
    """

    anatomy: Tensor | None = None
    mu_map: Tensor | None = None
    is_volume: bool = False
    team: Team | None = None

    def __init__(self, voxel_size: tuple[float, ...]) -> None:
        self.voxel_size = voxel_size
        self._cache = Cache(size=32)

    @property
    @abstractmethod
    def sensitivity(self) -> Tensor:
        """`A^T G 1`: the counts that one unit of activity in each voxel and frame gives."""

    @abstractmethod
    def back_project_ratio(self, image: Tensor) -> Tensor:
        """Return `A^T G (counts / mean)`. The data term's gradient is `sensitivity` less it."""

    @abstractmethod
    def deviance(self, image: Tensor) -> Tensor:
        """Return the Poisson data term: `poisson_deviance` summed over all bins."""

    @abstractmethod
    def subsets(self, count: int) -> tuple[PoissonModel, ...]:
        """Return the models of up to `count` groups of views, each far from the one before."""

    @abstractmethod
    def filled_subsets(self) -> Tensor:
        """Return how many subsets the counts of each frame are enough for.

        A subset with too few counts zeroes the voxels that they miss.
        """

    @abstractmethod
    def summed(self, membership: Tensor) -> PoissonModel:
        """Return the model of groups of frames; `membership` is `(groups, frames)` of 0 and 1."""

    @property
    @abstractmethod
    def frame_trues(self) -> Tensor:
        """The counts of each frame above its background.

        They are at least the noise of the total, so an empty frame still has a scale.
        """

    @abstractmethod
    def _noise_scale(self) -> Tensor:
        """Work out `noise_scale`."""

    @property
    @abstractmethod
    def requires_grad(self) -> bool:
        """Whether the model depends on a tensor that needs a gradient."""

    def back_project_ratio_in(self, basis: Tensor, coefficients: Tensor) -> Tensor:
        """Return `basis^T back_project_ratio(basis coefficients)`; `basis` is `(frames, curves)`.

        Where the frames share their lines, one volume is projected for each curve.
        """
        return mixed(basis.T, self.back_project_ratio(mixed(basis, coefficients)))

    def constant(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return `build()`, something that depends on this model alone, and keep it by `key`."""
        return build() if self.requires_grad else self._cache.get(key, build)

    @property
    def floor(self) -> Tensor:
        """A negligible activity. Held above it, a voxel can recover and never turns denormal."""
        return self.constant("floor", lambda: NEGLIGIBLE * self.flat_image())

    def by_frames(self) -> tuple[tuple[slice, PoissonModel], ...]:
        """Return runs of frames with their models, where one after another costs no more work."""
        return ((slice(None), self),)

    def scaled_to_counts(self, image: Tensor) -> Tensor:
        """Return `image` with each frame scaled so that it gives that frame's true counts."""
        sensitivity = self.sensitivity
        image = image * (sensitivity > 0)
        return image * safe_ratio(self.frame_trues, frame_sum(sensitivity * image))

    @property
    def flat_level(self) -> Tensor:
        """Each frame's activity in `flat_image`."""
        return self.constant(
            "flat level", lambda: safe_ratio(self.frame_trues, frame_sum(self.sensitivity))
        )

    def flat_image(self) -> Tensor:
        """Return the uniform image that gives each frame's true counts; 0 where nothing sees."""
        return self.constant("flat", lambda: self.flat_level * (self.sensitivity > 0))

    def smooth_em_image(self) -> Tensor:
        """Return each frame after a few MLEM iterations, kept positive and lightly smoothed."""
        image = flat = self.flat_image()
        for part in islice(cycle(self._first_subsets()), _COMPOSITE_ITERATIONS):
            correction = em_correction(part.back_project_ratio(image), part.sensitivity)
            image = (image * correction).clamp_min(1e-3 * flat)
        return gaussian_filter(image, 2 * self.voxel_size[-1], self.voxel_size)

    def _first_subsets(self) -> tuple[PoissonModel, ...]:
        """Return the parts of the data that `smooth_em_image` takes in turn."""
        return (self,)

    def composite_image(self) -> Tensor:
        """Return a smooth, positive image of all frames together, scaled to each frame's counts.

        It is a cheap first look at the scan: solvers start from it, and weights are scaled by it.
        """

        def build() -> Tensor:
            total = self.summed(self.frame_trues.new_ones(1, len(self.frame_trues)))
            return self.scaled_to_counts(total.smooth_em_image())

        return self.constant("composite", build)

    @property
    def body(self) -> Tensor | None:
        """The voxels of a volume that are not air, with a margin; None without a `mu_map`."""
        if not self.is_volume or (mu_map := self.mu_map) is None:
            return None
        return self.constant(
            "body", lambda: find_body(mu_map, self.composite_image().sum(0), self.voxel_size)
        )

    def noise_scale(self) -> Tensor:
        """Return 1 over the noise of each frame in activity, `(frames, 1, ...)` like an image.

        It is the root of the Fisher information `sum_i (gain_i A_ij)^2 / mean_i` of a typical
        voxel of the object. `image * noise_scale` has no unit, and about equal noise in all frames.
        """
        return self.constant("noise_scale", self._noise_scale)

    def penalty_scale(self) -> Tensor:
        """Return what each frame is multiplied by before it is penalised.

        It is `noise_scale / snr^0.4`, where `snr` is the frame's typical activity over its noise:
        a penalty must reach further into the noise where there is less signal to lose.
        """
        return self.constant(
            "penalty_scale",
            lambda: scales.penalty_scale(self.noise_scale(), self.composite_image()),
        )

    def signal_level(self) -> Tensor:
        """Return each frame's typical activity times `penalty_scale`. It is never 0."""
        return self.constant(
            "signal_level", lambda: scales.level(self.penalty_scale() * self.composite_image())
        )


def mixed(matrix: Tensor, series: Tensor) -> Tensor:
    """Return the sums of the frames of a series that the rows of a matrix weight."""
    return torch.tensordot(matrix, series, dims=1)


def subset_order(count: int) -> list[int]:
    """Return the numbers of `count` interleaved subsets, each far from the one before."""
    return (torch.arange(count) * _GOLDEN_RATIO % 1).argsort().argsort().tolist()


def trues_among(counts: Tensor, spread: Tensor) -> Tensor:
    """Return the `counts` above the background, or the noise of a total of `spread` if more."""
    return torch.maximum(counts, (1 + spread).sqrt())
