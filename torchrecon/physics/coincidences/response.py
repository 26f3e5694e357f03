"""How many of the decays on a line a pair of crystals records."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchrecon.geometry.ring_scanner import mean_radius
from torchrecon.geometry.sinogram_layout import SinogramLayout
from torchrecon.operators.projectors.lines import LineProjector
from torchrecon.operators.projectors.ring import RingProjector
from torchrecon.operators.transforms.blur import gaussian_filter
from torchrecon.physics.coincidences.detectors import Detectors, RingDetectors
from torchrecon.physics.coincidences.image_grid import ImageGrid
from torchrecon.physics.coincidences.pairs import BlockPairs, Pairs
from torchrecon.physics.coincidences.terms import Normalisation
from torchrecon.progress import tracked

# OSEM's default. The sensitivity is always summed from these parts, so it is traced only once.
USUAL_SUBSETS = 8
_BINS_AT_ONCE, _LINES_AT_ONCE = 2**23, 2**22
_MM3_PER_ML = 1000
# As a share of the brightest layer of an image. Uncorrected scatter stays below it.
_BRIGHT = 0.5


@dataclass(frozen=True, eq=False)
class Response:
    """What does not change with time, on the CPU. A pair's true counts are

        efficiency * exp(-line integral of mu) * exposure * line integral of the blurred image

    where `efficiency = e_1 e_2 area^2 cos_1 cos_2 / (2 pi L^2) / 1000`, for an image in Bq/mL.

    Attributes:
        crystals: Each crystal's `e`, by number. Its dtype is that of all results.
        area: That of a crystal, in mm^2.
        resolution: The FWHM of the blur, in mm.
    """

    detectors: Detectors
    grid: ImageGrid
    crystals: Tensor
    area: float
    normalisation: Normalisation | None = None
    mu_map: Tensor | None = None
    resolution: float = 0.0
    _sensitivities: dict[int, Tensor] = field(default_factory=dict)
    _trace: Callable[[int], Tensor] | None = None

    def views_of(self, numbers: Tensor) -> Tensor:
        """Return the view of each pair `(n, 2)`, or -1 where the scanner cannot record it."""
        views, pairs = self.detectors.views_of(numbers), Pairs(self.detectors, numbers)
        recorded = pairs.product(self.crystals > 0)
        if self.normalisation is not None:
            recorded &= self.normalisation.of_pairs(pairs) > 0
        return views.masked_fill_(~recorded, -1)

    def efficiency(self, pairs: Pairs) -> Tensor:
        """Return the efficiency of each pair; 0 outside the field of view."""
        scale, dtype = self.area / math.sqrt(2 * math.pi * _MM3_PER_ML), self.crystals.dtype
        is_whole = self.normalisation is not None and self.normalisation.has_scale
        efficiency = pairs.product(self.crystals if is_whole else scale * self.crystals)
        if self.normalisation is not None:
            efficiency *= self.normalisation.of_pairs(pairs).to(dtype)
        if self.normalisation is None or not self.normalisation.has_geometry:
            return efficiency.mul_(pairs.coupling(dtype))
        diameter = 2 * mean_radius(self.detectors.positions)
        return efficiency.mul_(pairs.in_field().to(dtype) / (1 if is_whole else diameter**2))

    def efficiency_of_bins(self, layout: SinogramLayout, views: Tensor) -> Tensor:
        """Return the efficiency summed over the pairs of each bin, `(planes, views, bins)`."""
        detectors = self.detectors
        assert isinstance(detectors, RingDetectors)
        return layout.sum_over_blocks(
            lambda rings, ends: self.efficiency(BlockPairs(detectors, ends, rings)), views
        )

    def surviving(self, projector: LineProjector | RingProjector) -> Tensor:
        """Return the share of coincidences that leave the body, on each line of a projector."""
        if self.mu_map is None:
            return self.crystals.new_ones(())
        return projector(self.mu_map).neg_().exp_()

    def blurred(self, image: Tensor) -> Tensor:
        """Return an image as the scanner's resolution shows it. This is its own adjoint."""
        return gaussian_filter(image, self.resolution, self.grid.voxel_size)

    @cached_property
    def support(self) -> Tensor:
        """The voxels inside the field of view. Only the edge of a line reaches the others."""
        (x, y, z), (thickness, _, pixel) = self.grid.centres(), self.grid.voxel_size
        low, high = self.detectors.positions[self.detectors.live, 2].aminmax()
        along = (z >= low - thickness / 2) & (z <= high + thickness / 2)
        return along[:, None, None] & (
            torch.hypot(x, y[:, None]) <= self.detectors.fov_radius + pixel
        )

    def cut_off(self, image: Tensor) -> list[str]:
        """Return the axes at an end of which an image is bright, though the scanner sees beyond."""
        radius, z = self.detectors.fov_radius, self.detectors.positions[self.detectors.live, 2]
        seen = [(-radius, radius), (-radius, radius), (float(z.min()), float(z.max()))]
        cut = []
        for axis, (centres, (low, high)) in enumerate(zip(self.grid.centres(), seen, strict=True)):
            size, layers = self.grid.voxel_size[2 - axis], image.movedim(2 - axis, 0).sum((1, 2))
            is_open = torch.stack([centres[0] - size > low, centres[-1] + size < high])
            if (is_open & (layers[[0, -1]] > _BRIGHT * layers.max())).any():
                cut.append("xyz"[axis])
        return cut

    def sensitivities(self, count: int) -> Tensor:
        """Return the counts that each voxel gives in `count` interleaved subsets of the views.

        They are `(count, slices, rows, cols)`, for an activity and an exposure of 1.
        """
        if count not in self._sensitivities:
            finer = (n for n in (USUAL_SUBSETS, *self._sensitivities) if n % count == 0)
            if (parts := next(finer, count)) != count:
                images = self.sensitivities(parts).unflatten(0, (-1, count)).sum(0)
            else:
                images = self.blurred((self._trace or self.traced)(count)) * self.support
            self._sensitivities[count] = images
        return self._sensitivities[count]

    def traced(self, count: int, part: slice = slice(None)) -> Tensor:
        """Return `sensitivities` before the blur, or a part of the work on them. Parts add up."""
        images = self.crystals.new_zeros(count, *self.grid.shape)
        ringed = isinstance(self.detectors, RingDetectors)
        for subset, image in (self._by_views if ringed else self._by_pairs)(count, part):
            images[subset] += image
        return images

    def traced_by(self, trace: Callable[[int], Tensor]) -> Response:
        """Return it with another way to get `traced`. The two keep their sensitivities together."""
        return replace(self, _trace=trace)

    def _by_views(self, count: int, part: slice) -> Iterator[tuple[int, Tensor]]:
        assert isinstance(self.detectors, RingDetectors)
        x, y, _ = self.grid.centres()
        corner = math.hypot(x.abs().max(), y.abs().max()) + 2 * self.grid.voxel_size[-1]
        layout = self.detectors.layout_within(corner)
        whole, views = self.grid.into_bins(layout), torch.arange(layout.views)
        parts = [
            (subset, some)
            for subset in range(min(count, layout.views))
            for some in chunks_of(views[subset::count][part], layout.planes * layout.bins)
        ]
        for subset, some in tracked(parts, "Sensitivity"):
            projector = whole.subset(some)
            gain = self.efficiency_of_bins(layout, some).mul_(self.surviving(projector))
            yield subset, projector.adjoint(gain)

    def _by_pairs(self, count: int, part: slice) -> Iterator[tuple[int, Tensor]]:
        numbers = self.crystals.nonzero()[:, 0].int()
        batches = numbers.split(max(_LINES_AT_ONCE // len(numbers), 1))
        for some in tracked(batches[part], "Sensitivity"):
            pairs = torch.cartesian_prod(some, numbers[numbers >= some[0]])
            pairs = pairs[pairs[:, 0] < pairs[:, 1]]
            views = self.detectors.views_of(pairs)
            for subset in range(count):
                chosen = pairs[(views >= 0) & (views % count == subset)]
                projector = self.grid.along_lines(self.detectors.positions, chosen)
                gain = self.efficiency(Pairs(self.detectors, chosen)) * self.surviving(projector)
                yield subset, projector.adjoint(gain)


def chunks_of(views: Tensor, bins_a_view: int) -> tuple[Tensor, ...]:
    """Split views into even chunks whose bins are few enough to be expanded at once."""
    count = min(math.ceil(len(views) * bins_a_view / _BINS_AT_ONCE), len(views))
    return views.tensor_split(count) if count else ()
