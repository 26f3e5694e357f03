"""Bowsher's prior: smoothing among the neighbours that an MRI or CT shows to be alike."""

from collections.abc import Iterator, Sequence
from typing import Self

import torch
from torch import Tensor

from torchrecon.errors import InputError, check_share
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.physics.study import Study
from torchrecon.regularizers.neighbours import Direction
from torchrecon.regularizers.relative_difference import RelativeDifference


class Bowsher(RelativeDifference):
    """`RelativeDifference` between each voxel and the neighbours most like it in `model.anatomy`.

    A voxel hands all the weight `w` of its pairs to the neighbours that it chooses, and a pair gets
    the mean of what its two voxels give it. Neighbours that tie with the last are chosen too, so
    where the anatomy is level this is `RelativeDifference`. It is convex.

    Args:
        weight, gamma, epsilon, kappa, least_kappa, across_slices: See `RelativeDifference`.
        share: Of its 8 or 26 neighbours, the share that a voxel chooses.
    """

    def __init__(
        self,
        weight: float = 1.0,
        gamma: float = 2.0,
        *,
        share: float = 0.5,
        epsilon: float = 0.01,
        kappa: bool = True,
        least_kappa: float = 0.7,
        across_slices: bool = True,
    ) -> None:
        options = {"kappa": kappa, "across_slices": across_slices}
        super().__init__(weight, gamma, epsilon=epsilon, least_kappa=least_kappa, **options)
        self.share = check_share("share", share)
        self._chosen: Sequence[Tensor] | None = None

    @property
    def uses_anatomy(self) -> bool:
        return True

    def check(self, study: Study) -> None:
        _required(study.anatomy)

    def adapted(self, model: PoissonModel) -> Self:
        anatomy, adapted = _required(model.anatomy), super().adapted(model)
        pairs = adapted._directions(anatomy[None])
        key = "bowsher", self.share, self.across_slices
        chosen = model.constant(key, lambda: _choose(anatomy.detach(), pairs, self.share))
        return adapted.replace(_chosen=chosen)

    def _pairs(self, image: Tensor) -> Iterator[tuple[Direction, Scalar]]:
        if self._chosen is None:
            raise InputError("Bowsher takes its neighbours from a scan: call adapted(study.model).")
        for (direction, weights), chosen in zip(super()._pairs(image), self._chosen, strict=True):
            yield direction, weights * chosen


def _required(anatomy: Tensor | None) -> Tensor:
    if anatomy is None:
        raise InputError(
            "Bowsher's prior needs an MRI or CT, and the scan has none. "
            "Give one as study.anatomy, or use the method rdp."
        )
    return anatomy


def _choose(anatomy: Tensor, directions: Sequence[Direction], share: float) -> list[Tensor]:
    """Return what multiplies the weight of each pair, in each direction."""
    if not directions:
        return []
    gaps = [torch.sub(*each.ends(anatomy)).abs() for each in directions]
    around = anatomy.new_full((len(directions), 2, *anatomy.shape), torch.inf)
    for direction, gap, (ahead, behind) in zip(directions, gaps, around, strict=True):
        direction.ends(ahead)[0].copy_(gap)
        direction.ends(behind)[1].copy_(gap)
    count = max(round(share * 2 * len(directions)), 1)
    widest = around.flatten(0, 1).topk(count, 0, largest=False).values[-1]

    picks = [
        [(gap <= limit).to(anatomy) for limit in direction.ends(widest)]
        for direction, gap in zip(directions, gaps, strict=True)
    ]
    offered, taken = torch.zeros_like(anatomy), torch.zeros_like(anatomy)
    for direction, pick in zip(directions, picks, strict=True):
        direction.add_to(offered, direction.closeness, direction.closeness)
        direction.add_to(taken, *(direction.closeness * each for each in pick))
    boost = safe_ratio(offered, taken)
    return [
        (by_first * direction.ends(boost)[0] + by_second * direction.ends(boost)[1]) / 2
        for direction, (by_first, by_second) in zip(directions, picks, strict=True)
    ]
