"""The coarse images from which scatter is simulated."""

import math

import torch
from torch import Tensor

from torchrecon.corrections.scatter.samples import Counts, Sample, along
from torchrecon.corrections.scatter.table import ScatterTable
from torchrecon.operators.transforms.blur import gaussian_filter
from torchrecon.physics.coincidences.image_grid import ImageGrid
from torchrecon.physics.likelihood import safe_ratio

_UPDATES, _MOST_SUBSETS, _COUNTS_A_SUBSET = 12, 12, 10_000
# A frame's image is mixed with the whole scan's as if that had this many counts.
_BORROWED_COUNTS = 200
# Shapes are compared at this FWHM in voxels, and added until each frame is this near or in noise.
_DETAIL, _NEAR, _MOST_SHAPES = 5.0, 0.05, 6
# A reconstruction has about this many times the variance of a histogram of its decays.
_AMPLIFIED = 4.0


class Activity:
    """Each frame's image, by ordered-subsets EM of the sampled counts.

    Attributes:
        sensitivity: The counts of each voxel, for an activity and an exposure of 1.
        seen: The same without attenuation, for each slice.
        net_counts: Those of each frame above the randoms: trues and scatter.
    """

    def __init__(self, sample: Sample, grid: ImageGrid, mu: Tensor) -> None:
        self._sample, self._grid = sample, grid
        lines = along(grid, sample.ends)
        self.sensitivity = lines.adjoint(sample.efficiency * lines(mu).neg().exp())
        self.seen = lines.adjoint(sample.efficiency).sum((1, 2))
        self._surviving = [along(grid, each.ends)(mu).neg().exp() for each in sample.frames]
        weights = torch.tensor([each.weight for each in sample.frames]).double()
        prompts = weights * torch.tensor([len(each.randoms) for each in sample.frames])
        self.net_counts = (prompts - sample.randoms.sum(1)).clamp_min(0) * (sample.exposure > 0)
        self._worth = safe_ratio(self.net_counts**2, prompts * weights).float()
        level = safe_ratio(self.net_counts.clamp_min(1), sample.exposure * self.sensitivity.sum())
        self._flat = level.float().view(-1, 1, 1, 1) * (self.sensitivity > 0)
        self._images = self._flat.clone()

    def update(self, scatter: ScatterTable | None) -> None:
        """Go on with the reconstruction, with this scatter."""
        for frame, counts in enumerate(self._sample.frames):
            if len(counts.randoms):
                background = counts.randoms
                if scatter is not None:
                    first, second = counts.ends
                    background = background + scatter.at_lines(frame, first, second, counts.tof)
                self._reconstruct(frame, counts, safe_ratio(background, self._surviving[frame]))

    def shapes(self, most: int) -> tuple[Tensor, Tensor]:
        """Return a few images, and `(frames, images)` weights that give each frame from them.

        Each frame so has about one count. The images are principal components, as many as the
        frames' counts can tell apart.
        """
        own, pooled = self._normalised(), self.pooled()
        trust = (self._worth / (self._worth + _BORROWED_COUNTS)).view(-1, 1, 1, 1)
        images = torch.lerp(pooled, own, trust)
        point = torch.zeros(1, 15, 15, 15)
        point[0, 7, 7, 7] = 1
        kernel, blurred = (
            gaussian_filter(each, _DETAIL, (1.0,) * 3).flatten(1).double()
            for each in (point, images * self.sensitivity)
        )
        noise = _AMPLIFIED * kernel.square().sum() / (self._worth + _BORROWED_COUNTS)
        allowed = (_NEAR**2 * blurred.square().sum(1) + noise).sqrt()[:, None]
        scaled = blurred / allowed
        variances, mixes = (each.flip(-1) for each in torch.linalg.eigh(scaled @ scaled.T))
        left = scaled.square().sum(1, keepdim=True) - (mixes.square() * variances).cumsum(1)
        count = min(int((left.amax(0) > 1).sum()) + 1, most, _MOST_SHAPES)
        mixes = mixes[:, :count]
        return torch.tensordot((mixes / allowed).T.float(), images, 1), (mixes * allowed).float()

    def pooled(self) -> Tensor:
        """Return the image of all frames together, with one count."""
        return torch.tensordot(safe_ratio(self._worth, self._worth.sum()), self._normalised(), 1)

    def _normalised(self) -> Tensor:
        counts = (self._images * self.sensitivity).sum((1, 2, 3), keepdim=True)
        return safe_ratio(self._images, counts)

    def _reconstruct(self, frame: int, counts: Counts, offset: Tensor) -> None:
        parts = min(max(len(offset) // _COUNTS_A_SUBSET, 1), _MOST_SUBSETS)
        times = [None if counts.tof is None else counts.tof[k::parts] for k in range(parts)]
        subsets = [
            along(self._grid, counts.ends[:, k::parts], tof, self._sample.tof_resolution)
            for k, tof in enumerate(times)
        ]
        gain = float(self._sample.exposure[frame]) / (counts.weight * parts)
        # In units of the flat image, so that no unit of activity leaves the range of float32.
        level = float(self._flat[frame].max())
        image, step = self._images[frame] / level, safe_ratio(1, gain * level * self.sensitivity)
        for update in range(parts * math.ceil(_UPDATES / parts)):
            k = update % parts
            ratio = subsets[k].back_project_ratio(image, offset[k::parts] / level, 1e-6)
            image = (image * ratio * step).clamp_min(1e-4 * (step > 0))
        self._images[frame] = level * image
