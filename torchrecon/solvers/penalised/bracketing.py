"""The minimum of a costly function, from a few trials at whole steps."""

import math
from collections.abc import Callable


class Bracket:
    """Walks downhill from step 0 until `score` rises on both sides, or for `most_trials`.

    Attributes:
        scores: The score of each step that was tried.
    """

    def __init__(self, score: Callable[[int], float], most_trials: float = math.inf) -> None:
        self.scores = {0: score(0)}
        while len(self.scores) < most_trials and (untried := self._untried()):
            self.scores[untried[0]] = score(untried[0])

    @property
    def best(self) -> int:
        """The step with the lowest score."""
        return min(self.scores, key=self.scores.__getitem__)

    @property
    def closed(self) -> bool:
        """Whether both neighbours of the best step were tried."""
        return not self._untried()

    @property
    def vertex(self) -> float:
        """The lowest point of the parabola through the best step and its neighbours, if any."""
        below, here, above = (self.scores.get(self.best + k, math.nan) for k in (-1, 0, 1))
        bend = below - 2 * here + above
        return self.best + (below - above) / (2 * bend) if 0 < bend < math.inf else self.best

    def _untried(self) -> list[int]:
        return [step for step in (self.best + 1, self.best - 1) if step not in self.scores]
