"""The Poisson model of groups of frames whose counts cannot be added, as their poses differ."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrecon.physics.likelihood import safe_ratio, safe_root
from torchrecon.physics.models.poisson import PoissonModel, mixed
from torchrecon.physics.models.scales import frame_sum

# Stands in for the endless subsets that events fill, as infinity cannot be weighted by 0.
_PLENTY = 1e9


class PooledModel(PoissonModel):
    """The sum of the likelihoods of some models that see one image for each group.

    Args:
        parts: For each model, `(its frames, groups)`: how much of which group's image each sees.
    """

    def __init__(self, parts: Sequence[tuple[Tensor, PoissonModel]]) -> None:
        super().__init__(parts[0][1].voxel_size)
        self._parts = tuple(parts)

    @classmethod
    def of(cls, parts: Sequence[tuple[list[int], PoissonModel]], groups: int) -> PooledModel:
        """Pool models, given the group of each of their frames. Each keeps its own count rate."""
        like = parts[0][1].frame_trues
        rows = torch.eye(groups, dtype=like.dtype, device=like.device)
        even = cls([(torch.stack([rows[k] for k in own]), model) for own, model in parts])
        level = safe_ratio(even.frame_trues, frame_sum(even.sensitivity)).flatten()
        return cls([(safe_ratio(m.flat_level.view(-1, 1), level) * s, m) for s, m in even._parts])

    @property
    def sensitivity(self) -> Tensor:
        return self._sum(lambda seen, model: mixed(seen.T, model.sensitivity))

    def back_project_ratio(self, image: Tensor) -> Tensor:
        return self._sum(lambda seen, model: model.back_project_ratio_in(seen, image))

    def deviance(self, image: Tensor) -> Tensor:
        return self._sum(lambda seen, model: model.deviance(mixed(seen, image)))

    def subsets(self, count: int) -> tuple[PooledModel, ...]:
        parts = ([(seen, part) for part in model.subsets(count)] for seen, model in self._parts)
        return tuple(map(PooledModel, zip(*parts, strict=True)))

    def filled_subsets(self) -> Tensor:
        return self._sum(
            lambda s, model: mixed(s.sign().T, model.filled_subsets().clamp_max(_PLENTY))
        )

    def summed(self, membership: Tensor) -> PooledModel:
        parts = []
        for seen, model in self._parts:
            groups, members = members_of(membership @ seen.sign().T, slice(None))
            parts += [(groups, model.summed(members))] if groups else []
        return PooledModel.of(parts, len(membership))

    @property
    def frame_trues(self) -> Tensor:
        return self._sum(lambda seen, model: mixed(seen.sign().T, model.frame_trues))

    @property
    def requires_grad(self) -> bool:
        return any(model.requires_grad for _, model in self._parts)

    def _noise_scale(self) -> Tensor:
        return safe_root(self._sum(lambda seen, model: mixed(seen.T**2, model.noise_scale() ** 2)))

    def _first_subsets(self) -> tuple[PoissonModel, ...]:
        return self.subsets(max(len(model._first_subsets()) for _, model in self._parts))

    def _sum(self, term: Callable[[Tensor, PoissonModel], Tensor]) -> Tensor:
        return sum((term(*part) for part in self._parts[1:]), term(*self._parts[0]))


def members_of(membership: Tensor, run: slice) -> tuple[list[int], Tensor]:
    """Return the groups that have members in a run of frames, and their membership there."""
    groups = membership[:, run].any(1).nonzero()[:, 0]
    return groups.tolist(), membership[:, run].index_select(0, groups)
