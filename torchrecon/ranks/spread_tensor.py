"""A tensor of a solver's state that is too large to send at every step."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from torchrecon.ranks.messages import Spread
    from torchrecon.ranks.team import Team


@dataclass(frozen=True, eq=False)
class SpreadTensor:
    """A flat tensor whose `pieces`, of these `lengths`, stay with the ranks in their order."""

    team: Team
    lengths: list[int]
    pieces: Spread[Tensor]

    @classmethod
    def zeros(cls, team: Team, lengths: list[int], like: Tensor) -> SpreadTensor:
        """Return zeros of the dtype of `like`, and on its kind of device."""
        return cls(team, lengths, team.kept(_zeros, like, own=lengths))

    @property
    def shape(self) -> torch.Size:
        """That of the whole."""
        return torch.Size([sum(self.lengths)])

    def clone(self) -> SpreadTensor:
        """Return a copy, which each rank makes of its piece."""
        return replace(self, pieces=self.team.kept(torch.clone, self.pieces))

    def holding(self, values: Tensor) -> SpreadTensor:
        """Return the values, spread as this tensor is."""
        pieces = self.team.kept(_copied, self.pieces, own=values.split(self.lengths))
        return replace(self, pieces=pieces)

    def whole(self) -> Tensor:
        """Return the tensor on rank 0's CPU."""
        return torch.cat(self.team.collected(_on_the_cpu, self.pieces))


def _zeros(length: int, like: Tensor) -> Tensor:
    return like.new_zeros(length)


def _copied(values: Tensor, like: Tensor) -> Tensor:
    return values.to(like, copy=True)


def _on_the_cpu(piece: Tensor) -> Tensor:
    return piece.cpu()
