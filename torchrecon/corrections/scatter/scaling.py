"""How much scatter each frame has, from the counts on lines that miss the body."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.physics.likelihood import safe_ratio

# How far the simulation's own scale is trusted, for a scan and for one frame beside the others.
_SCAN_ERROR, _FRAME_ERROR = 0.15, 0.03
# The error of a scale from tails that hold all the scatter. It grows as their share shrinks.
_SHAPE_ERROR = 0.02
# That of the randoms in the tails, beyond their noise.
_RANDOMS_ERROR = 0.005
MOST_SCALE = 2.5


@dataclass(frozen=True)
class Tails:
    """For each frame, the counts on the lines that miss the body.

    Attributes:
        weight: How many counts each of the sampled `prompts` stood for.
        simulated: The scatter that the simulation puts there.
        share: Of all the simulated scatter.
    """

    prompts: Tensor
    weight: Tensor
    randoms: Tensor
    simulated: Tensor
    share: float

    @property
    def measured(self) -> float:
        """The scan's scatter in the tails over the simulated one."""
        return float(safe_ratio((self.prompts - self.randoms).sum(), self.simulated.sum()))

    def scales(self) -> Tensor:
        """Return each frame's scatter over the simulated one.

        The scan's is drawn towards 1 as far as its tails are noisy or short. A frame's is drawn
        towards the scan's as far as the frames' differences look like noise.
        """
        total = self.simulated.sum()
        if not total > 0:
            return torch.ones_like(self.simulated)
        measured = min(max(self.measured, 0), MOST_SCALE)
        # The randoms are as noisy as the delayed events that gave them.
        noise = (self.weight * self.prompts + self.randoms).sum() + 1
        variance = (noise + (_RANDOMS_ERROR * self.randoms.sum()) ** 2) / total**2
        variance += (_SHAPE_ERROR * measured) ** 2 / self.share
        scale = 1 + (measured - 1) * _SCAN_ERROR**2 / (_SCAN_ERROR**2 + variance)

        expected = measured * self.simulated
        excess = self.prompts - self.randoms - expected
        noise = self.weight * (expected + self.randoms) + self.randoms + 1
        noise += (_RANDOMS_ERROR * self.randoms) ** 2
        information = expected**2 / noise
        spread = safe_ratio((excess**2 / noise - 1)[expected > 0].sum(), information.sum())
        spread = spread.clamp_min(_FRAME_ERROR**2)
        own = 1 + spread * expected * excess / noise / (1 + spread * information)
        return (scale * own).clamp(0, MOST_SCALE)
