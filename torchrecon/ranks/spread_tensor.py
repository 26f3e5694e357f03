"""A tensor of a solver's state that is too large to send at every step."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from torchrecon.ranks.messages import Spread
    from torchrecon.ranks.team import Team


class SpreadTensor:
    """A flat tensor whose `pieces` stay with the ranks, in their order."""

    def __init__(self, team: Team, pieces: Spread[Tensor]) -> None:
        self.team, self.pieces = team, pieces

    def whole(self) -> Tensor:
        """Return the tensor on rank 0's CPU."""
        return torch.cat(self.team.collected(_on_the_cpu, self.pieces))


def _on_the_cpu(piece: Tensor) -> Tensor:
    return piece.cpu()
