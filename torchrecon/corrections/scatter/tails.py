"""How much scatter each frame has, from the counts on lines that miss the body."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.corrections.scatter.samples import Sample, along
from torchrecon.physics.coincidences.image_grid import ImageGrid
from torchrecon.physics.likelihood import safe_ratio

# How far the simulation's own scale is trusted, for a scan and for one frame beside the others.
_SCAN_ERROR, _FRAME_ERROR = 0.08, 0.03
# The error of a scale from tails that hold all the scatter. It grows as their share shrinks.
_SHAPE_ERROR = 0.02
# That of the randoms in the tails, beyond their noise.
_RANDOMS_ERROR = 0.005
_MOST_SCALE, _ZONES = 2.5, 8


@dataclass(frozen=True)
class Tails:
    """The counts on the lines that miss the body, as `(frames, zones)` along the axis.

    Attributes:
        weight: `(frames, 1)`: how many counts each of the sampled `prompts` stood for.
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
        return max(float(safe_ratio((self.prompts - self.randoms).sum(), self.simulated.sum())), 0)

    @property
    def error(self) -> float:
        """The standard error of `measured`. The randoms are as noisy as their delayed events."""
        noise = (self.weight * self.prompts + self.randoms).sum() + 1
        variance = noise + (_RANDOMS_ERROR * self.randoms.sum()) ** 2
        return float(variance.sqrt() / self.simulated.sum())

    def misfit(self) -> float:
        """Return the chi-square of the scaled simulation along the axis."""
        excess = self.prompts - self.randoms - self.measured * self.simulated
        noise = (self.weight * self.prompts + self.randoms).sum(0) + 1
        return float((excess.sum(0) ** 2 / noise).sum())

    def scales(self) -> Tensor:
        """Return each frame's scatter over the simulated one.

        The scan's is drawn towards 1 as far as its tails are noisy or short. A frame's is drawn
        towards the scan's as far as the frames' differences look like noise.
        """
        if not self.share > 0:
            return torch.ones(len(self.weight), dtype=torch.float64)
        measured = min(self.measured, _MOST_SCALE)
        variance = self.error**2 + (_SHAPE_ERROR * measured) ** 2 / self.share
        # Tails that differ by more than twice their error show that the simulation is further off.
        doubt = max(_SCAN_ERROR**2, (measured - 1) ** 2 - 4 * variance)
        scale = 1 + (measured - 1) * doubt / (doubt + variance)

        expected, randoms = self.measured * self.simulated.sum(1), self.randoms.sum(1)
        excess = self.prompts.sum(1) - randoms - expected
        noise = self.weight[:, 0] * (expected + randoms) + randoms + 1
        noise += (_RANDOMS_ERROR * randoms) ** 2
        information = expected**2 / noise
        spread = safe_ratio((excess**2 / noise - 1)[expected > 0].sum(), information.sum())
        spread = spread.clamp_min(_FRAME_ERROR**2)
        own = 1 + spread * expected * excess / noise / (1 + spread * information)
        return (scale * own).clamp(0, _MOST_SCALE)


class Outside:
    """The lines and the counts of a sample that miss a `mask`."""

    def __init__(self, sample: Sample, grid: ImageGrid, mask: Tensor) -> None:
        low, high = map(float, sample.ends[..., 2].aminmax())
        edges = torch.linspace(low, high, _ZONES + 1)[1:-1]

        def zones(ends: Tensor) -> Tensor:
            """The lines that meet the mask get one more, which is dropped."""
            zone = torch.bucketize(ends[..., 2].mean(0), edges)
            return zone.masked_fill_(along(grid, ends)(mask) > 0, _ZONES)

        self._zones = zones(sample.ends)
        self._weight = torch.tensor([[each.weight] for each in sample.frames]).double()
        counted = [zones(each.ends).bincount(minlength=_ZONES + 1) for each in sample.frames]
        self._prompts = self._weight * torch.stack(counted)[:, :-1]
        self._randoms = self._by_zone(sample.randoms) * (sample.exposure[:, None] > 0)

    def tails(self, scatter: Tensor) -> Tails:
        """Return the tails, with the simulated counts `(frames, lines)` of the sample's lines."""
        simulated = self._by_zone(scatter)
        share = float(safe_ratio(simulated.sum(), scatter.sum()))
        return Tails(self._prompts, self._weight, self._randoms, simulated, share)

    def _by_zone(self, counts: Tensor) -> Tensor:
        return torch.stack([self._zones.bincount(each.double(), _ZONES + 1) for each in counts])[
            :, :-1
        ]
