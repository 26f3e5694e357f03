"""The Poisson model of a 3D sinogram, whose corrections are expanded a few views at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from operator import methodcaller
from typing import TypeVar

import torch
from torch import Tensor

from torchrecon.physics.coincidences.response import chunks_of
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.binned import EmissionModel
from torchrecon.physics.models.poisson import subset_order, trues_among
from torchrecon.physics.models.scales import frame_sum
from torchrecon.physics.models.volume import Footprint, VolumeModel

T = TypeVar("T")

# A sinogram of no more bins than this keeps its expanded chunks.
_MOST_KEPT_BINS = 2**25


class ChunkedModel(VolumeModel):
    """The sum of the binned models of chunks of views.

    Args:
        model_of: Returns the model of some views.
        shape: That of the whole sinogram, frames included.
        views: Those that this model holds; by default all.
    """

    def __init__(
        self,
        model_of: Callable[[Tensor], EmissionModel],
        shape: tuple[int, ...],
        footprint: Footprint,
        like: Tensor,
        views: Tensor | None = None,
    ) -> None:
        super().__init__(footprint, like)
        self._model_of, self._shape = model_of, shape
        self._views = torch.arange(shape[-2]) if views is None else views

    def chunks(self) -> Iterator[EmissionModel]:
        """Yield the model of each chunk, in the order of the views."""
        parts = chunks_of(self._views, math.prod(self._shape) // self._shape[-2])
        if math.prod(self._shape) > _MOST_KEPT_BINS:
            return map(self._model_of, parts)
        return iter(self.constant("chunks", lambda: tuple(map(self._model_of, parts))))

    def each_chunk(self, term: Callable[[EmissionModel], T]) -> list[T]:
        """Return a term of each chunk. It must be picklable, as other processes may hold them."""
        return list(map(term, self.chunks()))

    @property
    def sensitivity(self) -> Tensor:
        return self._totals[0]

    @property
    def frame_trues(self) -> Tensor:
        return trues_among(*self._totals[1:])

    def back_project_ratio(self, image: Tensor) -> Tensor:
        return self._sum(methodcaller("back_project_ratio", image * self._support)) * self._support

    def back_project_ratio_in(self, basis: Tensor, coefficients: Tensor) -> Tensor:
        seen = coefficients * self._support
        return self._sum(methodcaller("back_project_ratio_in", basis, seen)) * self._support

    def deviance(self, image: Tensor) -> Tensor:
        return self._sum(methodcaller("deviance", image * self._support))

    def subsets(self, count: int) -> tuple[ChunkedModel, ...]:
        count = min(count, len(self._views))
        if count == 1:
            return (self,)
        return self.constant(
            ("subsets", count),
            lambda: tuple(self._among(self._views[k::count]) for k in subset_order(count)),
        )

    def filled_subsets(self) -> Tensor:
        return self.frame_trues / self._footprint.counts_for_a_subset

    def summed(self, membership: Tensor) -> ChunkedModel:
        return ChunkedModel(
            lambda views: self._model_of(views).summed(membership),
            (len(membership), *self._shape[1:]),
            self._footprint,
            self._like,
            self._views,
        )

    def _among(self, views: Tensor) -> ChunkedModel:
        return ChunkedModel(self._model_of, self._shape, self._footprint, self._like, views)

    def _shadowed_counts(self, shape: Tensor) -> Tensor:
        shadowed = self._sum(partial(_in_shadow, shape)).clamp_min(0)
        return shadowed + safe_ratio(shadowed.sum(), self._totals[2].sum())

    @property
    def _totals(self) -> list[Tensor]:
        """The sensitivity, and each frame's counts above the background and in all."""

        def build() -> list[Tensor]:
            sensitivity, trues, counts = self._sums_of_data()
            return [sensitivity * self._support, self._by_frame(trues), self._by_frame(counts)]

        return self.constant("totals", build)

    def _sums_of_data(self) -> list[Tensor]:
        sensitivity = trues = counts = self._like.new_zeros(())
        for chunk in self.chunks():
            sensitivity = sensitivity + chunk.back_project(self._like.new_ones(()))
            trues = trues + frame_sum(chunk.counts - chunk.background)
            counts = counts + frame_sum(chunk.counts.abs())
        return [sensitivity, trues, counts]

    def _sum(self, term: Callable[[EmissionModel], Tensor]) -> Tensor:
        return sum(map(term, self.chunks()), self._like.new_zeros(()))


def _in_shadow(shape: Tensor, chunk: EmissionModel) -> Tensor:
    return frame_sum(chunk.projector(shape) * chunk.counts)
