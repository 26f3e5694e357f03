"""The slabs of a patch penalty, shared among processes. Each keeps the dual of its own."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchrecon.ranks.spread_tensor import SpreadTensor
from torchrecon.regularizers.slabs import SlabPenalty

if TYPE_CHECKING:
    from torchrecon.ranks.team import Team

Box = tuple[slice, ...]


@dataclass(frozen=True)
class _Run:
    """Some neighbouring slabs: the box that they read, their patches and their coefficients."""

    box: Box
    patches: int
    coefficients: int


class SharedSlabs(SlabPenalty):
    """Each rank has a run of the slabs, and is sent only the voxels that those read.

    A dual that is one plain tensor, as in the splitting methods, is stepped by rank 0 alone.
    """

    def __init__(self, whole: SlabPenalty, team: Team) -> None:
        vars(self).update(vars(whole))
        self._like = whole._like.new_zeros(()).expand_as(whole._like)  # it outlives that image
        numbers = _balanced([math.prod(shape) for shape in self._shapes], team.size)
        self._team, self._runs = team, [self._run(each) for each in numbers]
        self._own = team.handed(map(self._alone, numbers, self._runs))

    def zero_dual(self, dtype: torch.dtype) -> Any:
        lengths = [run.coefficients for run in self._runs]
        return SpreadTensor.zeros(self._team, lengths, self._like.new_zeros(0, dtype=dtype))

    def value(self, image: Tensor) -> Tensor:
        return torch.stack(self._by_rank(SlabPenalty.value, zip(self._cut(image)))).sum()

    def local_steps(self, load: Tensor) -> Tensor:
        return torch.cat(self._by_rank(SlabPenalty.local_steps, zip(self._cut(load))))

    def step_by_parts(self, dual: Any, image: Tensor, size: Tensor, new: Any) -> Tensor:
        if isinstance(dual, Tensor):
            return super().step_by_parts(dual, image, size, new)
        sizes = size.split([run.patches for run in self._runs])
        own = zip(self._cut(image), sizes, strict=True)
        backs, pull = self._by_rank(_step, own, dual.pieces, new.pieces), torch.zeros_like(image)
        for run, back in zip((run for run in self._runs if run.patches), backs, strict=True):
            pull[:, *run.box] += back
        return pull

    def _by_rank(
        self, method: Callable[..., Tensor], own: Iterator[Any], *common: Any
    ) -> list[Any]:
        results = self._team.collected(_called, self._own, method, *common, own=own)
        return [each for each in results if each is not None]

    def _cut(self, series: Tensor) -> Iterator[Tensor]:
        return (series[:, *run.box] for run in self._runs)

    def _run(self, numbers: slice) -> _Run:
        sides = zip(*(slab.box for slab in self._slabs[numbers]), strict=True)
        box = tuple(slice(min(s.start for s in side), max(s.stop for s in side)) for side in sides)
        patches = sum(part.step_shape[0] for part in self._parts[numbers])
        return _Run(box or (slice(0),), patches, sum(map(math.prod, self._shapes[numbers])))

    def _alone(self, numbers: slice, run: _Run) -> SlabPenalty | None:
        """Return the penalty of a run of slabs, for images of its box."""
        if not run.patches:
            return None
        slabs = [replace(slab, box=_within(run.box, slab.box)) for slab in self._slabs[numbers]]
        like = torch.empty_like(self._like[:, *run.box], device="meta")
        emphasis = None if self._emphasis is None else self._emphasis[run.box]
        return SlabPenalty(slabs, self._parts[numbers], like, self._bound**2, emphasis)


def _balanced(costs: Sequence[int], ranks: int) -> list[slice]:
    """Cut a list into runs of about equal cost. An item goes where its middle lies."""
    middles = [end - cost / 2 for cost, end in zip(costs, accumulate(costs), strict=True)]
    edges = [sum(each * ranks < rank * sum(costs) for each in middles) for rank in range(ranks + 1)]
    return [slice(*pair) for pair in pairwise(edges)]


def _within(outer: Box, inner: Box) -> Box:
    pairs = zip(outer, inner, strict=True)
    return tuple(slice(side.start - at.start, side.stop - at.start) for at, side in pairs)


def _called(
    own: tuple[Tensor, ...],
    penalty: SlabPenalty | None,
    method: Callable[..., Tensor],
    *common: Any,
) -> Tensor | None:
    return None if penalty is None else method(penalty, *own, *common)


def _step(penalty: SlabPenalty, image: Tensor, size: Tensor, dual: Tensor, new: Tensor) -> Tensor:
    return penalty.step_by_parts(dual, image, size, new)
