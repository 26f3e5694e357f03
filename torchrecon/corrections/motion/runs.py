"""Which neighbouring frames share a pose, as nothing but noise and contrast tells theirs apart."""

from dataclasses import dataclass

import torch
from torch import Tensor

# Neighbours share a pose unless they would differ so much with less than this chance.
_CHANCE = 1e-3
# In spreads of the head: the error that no number of counts removes, and that which a change of
# contrast gives if the frames' pictures differ by as much as they hold.
_LEAST_ERROR, _BY_CONTRAST = 0.003, 0.05


@dataclass(frozen=True)
class Evidence:
    """What is known of each frame's pose. Its numbers are scaled to spreads of the head.

    Attributes:
        poses: `(frames, numbers)`.
        pulls: `(blocks, frames, numbers)`, whose outer products sum to their covariance.
        weights: Each frame's precision, on any scale.
        pictures: `(frames, points)`: the broad contrast of each frame, in its pose.
    """

    poses: Tensor
    pulls: Tensor
    weights: Tensor
    pictures: Tensor

    def errors(self) -> Tensor:
        """Return the standard error of each frame's place beside all the others."""
        others = self.weights * (1 - torch.eye(len(self.weights)))
        mean = others / others.sum(1, keepdim=True) @ self.pulls
        return (self.pulls - mean).square().sum((0, 2)).sqrt()

    def runs(self) -> Tensor:
        """Number the runs of frames between which the head has surely moved.

        The two neighbouring runs that differ least are joined, until all differ surely.
        """
        starts = list(range(len(self.poses) + 1))
        chances = [self._of_step(*starts[k : k + 3]) for k in range(len(starts) - 2)]
        while chances and max(chances) >= _CHANCE:
            joined = chances.index(max(chances))
            del starts[joined + 1], chances[joined]
            for k in range(max(joined - 1, 0), min(joined + 1, len(chances))):
                chances[k] = self._of_step(*starts[k : k + 3])
        return torch.repeat_interleave(torch.tensor(starts).diff())

    def _of_step(self, first: int, middle: int, last: int) -> float:
        """Return the chance of a step. Near it the contrast changes least; far off, the noise."""
        reaches = [2**k for k in range((max(middle - first, last - middle) - 1).bit_length() + 1)]
        sides = (
            (slice(max(middle - reach, first), middle), slice(middle, min(middle + reach, last)))
            for reach in reaches
        )
        return min(self._of_difference(*each) for each in sides)

    def _of_difference(self, before: slice, after: slice) -> float:
        from scipy.special import fdtrc  # slow to import

        shares = torch.zeros(2, len(self.weights), dtype=torch.float64)
        for row, run in zip(shares, (before, after), strict=True):
            row[run] = self.weights[run] / self.weights[run].sum()
        step, pulls = (shares.diff(dim=0)[0] @ each for each in (self.poses, self.pulls))
        pictures = torch.nn.functional.normalize(shares.float() @ self.pictures)
        unsure = _LEAST_ERROR**2 + (_BY_CONTRAST * torch.dist(*pictures)) ** 2
        squared = step @ torch.linalg.solve(pulls.T @ pulls + unsure * torch.eye(len(step)), step)
        # Hotelling's test, as the covariance comes from the few blocks that pull most.
        sizes = pulls.square().sum(1)
        blocks = max(float(sizes.sum() ** 2 / (sizes.square().sum() + 1e-60)), 2 * len(step))
        return float(fdtrc(len(step), blocks, float(squared) / len(step)))
