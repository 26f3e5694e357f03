"""A projector of which each rank holds, and applies, a run of the views."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchrecon.operators.base import Projector
from torchrecon.physics.sharing.scan import blocks_of, piece
from torchrecon.ranks.messages import Spread
from torchrecon.ranks.team import Team


class SharedProjector(Projector):
    """The same map as `whole`, whose own tables are then not needed."""

    def __init__(self, whole: Projector, team: Team) -> None:
        super().__init__(whole.input_shape, whole.output_shape)
        self.whole, self.view_axis, self._team = whole, whole.view_axis, team
        views = torch.arange(whole.output_shape[self.view_axis])
        self._views = [views[block] for block in blocks_of(len(views), team.size)]

    def subset(self, views: Tensor | Sequence[int]) -> SharedProjector:
        return SharedProjector(self.whole.subset(views), self._team)

    @cached_property
    def _parts(self) -> Spread[Projector | None]:
        return self._team.handed(self.whole.subset(v) if len(v) else None for v in self._views)

    def _forward(self, x: Tensor) -> Tensor:
        parts = self._team.collected(_project, self._parts, x)
        return torch.cat([each for each in parts if each is not None], self.view_axis)

    def _adjoint(self, y: Tensor) -> Tensor:
        own = map(piece, y.split([len(each) for each in self._views], self.view_axis))
        some_idle = not all(map(len, self._views))
        return self._team.summed(_back_project, self._parts, own=own, some_idle=some_idle)


def _project(projector: Projector | None, x: Tensor) -> Tensor | None:
    return None if projector is None else projector(x)


def _back_project(y: Tensor, projector: Projector | None) -> Tensor:
    return y.new_zeros(()) if projector is None else projector.adjoint(y)
