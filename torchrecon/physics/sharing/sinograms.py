"""A 3D sinogram of which each rank holds a run of the views."""

from __future__ import annotations

from collections.abc import Callable
from operator import itemgetter
from typing import TypeVar

import torch
from torch import Tensor

from torchrecon.physics.kinds.scanner import of_views
from torchrecon.physics.kinds.sinograms_3d import RingScan
from torchrecon.physics.models.binned import EmissionModel
from torchrecon.physics.models.chunked import ChunkedModel
from torchrecon.physics.sharing.scan import SharedScan, blocks_of, holding, piece
from torchrecon.ranks.messages import Spread
from torchrecon.ranks.team import Team

T = TypeVar("T")

_SINOGRAMS = "counts", "delayed", "factors", "background"


class SharedRingScan(SharedScan, RingScan):
    """Each rank expands the corrections of its own views, and projects only those."""

    def __init__(self, whole: RingScan, team: Team) -> None:
        super().__init__(whole, team)
        vars(self).pop("_model_of", None)  # it holds the counts
        fields, views = whole.fields(), whole.data.layout.views
        given = {name: fields[name] for name in _SINOGRAMS if fields[name] is not None}
        by_view = {k: v for k, v in given.items() if v.ndim > 1 and v.shape[-2] == views}
        shares = (_Share(whole, by_view, block) for block in blocks_of(views, team.size))
        self._shares = team.kept(_Share.placed, torch.empty(0, device=team.device), own=shares)
        self._let_go_of(by_view)

    def gathered(self) -> dict[str, Tensor]:
        return {
            name: torch.cat(self._team.collected(_Share.field, self._shares, name), -2)
            for name in self.away
        }

    def model(self) -> ChunkedModel:
        parts = self._team.kept(_Share.model, self._shares)
        return _SharedModel(self._team, parts, torch.arange(self.data.layout.views))


class _Share(RingScan):
    """The scan with the bins of some views alone. They keep their numbers."""

    def __init__(self, whole: RingScan, by_view: dict[str, Tensor], block: slice) -> None:
        own = {name: piece(values[..., block, :]) for name, values in by_view.items()}
        vars(self).update(vars(whole), subject=None, stays=None)
        vars(self).pop("_model_of", None)
        self.data, self.corrections = holding(whole.data, own), holding(whole.corrections, own)
        self._block, self._shape = block, tuple(whole.data.counts.shape)
        self._has_factors_of_bins = whole._factors_of_bins is not None

    def placed(self, like: Tensor) -> _Share:
        self.data.counts = self.data.counts.to(like.device)
        self.corrections.background = self.corrections.background.to(like.device)
        self.corrections.factors = self.corrections.factors.to(like.device)
        return self

    def field(self, name: str) -> Tensor:
        return (self.data.fields() | self.corrections.fields())[name].cpu()

    def model(self) -> ChunkedModel:
        views = torch.arange(self._shape[-2])[self._block]
        return ChunkedModel(self._model_of, self._shape, self._footprint, self.data.counts, views)

    @property
    def _factors_of_bins(self) -> Tensor | None:
        return self.corrections.factors if self._has_factors_of_bins else None

    def _of_views(self, values: Tensor, views: Tensor) -> Tensor:
        return of_views(values, views - self._block.start)


class _SharedModel(ChunkedModel):
    """The chunks are those of the ranks' own models."""

    def __init__(self, team: Team, parts: Spread[ChunkedModel], views: Tensor) -> None:
        own = parts.own
        super().__init__(own._model_of, own._shape, own._footprint, own._like, views)
        self._team, self._parts = team, parts
        blocks = blocks_of(self._shape[-2], team.size)
        self._some_idle = not all(((views >= b.start) & (views < b.stop)).any() for b in blocks)

    def each_chunk(self, term: Callable[[EmissionModel], T]) -> list[T]:
        by_rank = self._team.collected(ChunkedModel.each_chunk, self._parts, term)
        return [value for values in by_rank for value in values]

    def summed(self, membership: Tensor) -> ChunkedModel:
        parts = self._team.kept(ChunkedModel.summed, self._parts, membership)
        return _SharedModel(self._team, parts, self._views)

    def _among(self, views: Tensor) -> ChunkedModel:
        return _SharedModel(self._team, self._team.kept(_own_among, self._parts, views), views)

    def _sum(self, term: Callable[[EmissionModel], Tensor]) -> Tensor:
        return self._team.summed(ChunkedModel._sum, self._parts, term, some_idle=self._some_idle)

    def _sums_of_data(self) -> list[Tensor]:
        sums = self._team.kept(ChunkedModel._sums_of_data, self._parts)
        terms = map(itemgetter, range(len(sums.own)))
        return [self._team.summed(term, sums, some_idle=self._some_idle) for term in terms]


def _own_among(model: ChunkedModel, views: Tensor) -> ChunkedModel:
    return model._among(views[torch.isin(views, model._views)])
