"""What the counts say about an image: where EM takes it, in the terms that the network reads.

The weights were trained on exactly these inputs. Any change here needs a new `weights.VERSION`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrecon.kernels.framewise import Part, framewise
from torchrecon.operators.transforms.blur import gaussian_filter
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.em_updates import em_update
from torchrecon.physics.models.poisson import PoissonModel, mixed
from torchrecon.solvers.learned.subspace import COMPONENTS, Subspace

MAPS = 5 * COMPONENTS + 4
FIGURES = 3 * COMPONENTS + 10

_SUBSETS, _PASSES = 8, 2
# EM only multiplies, so it starts from at least these shares of the surroundings and of the mean.
_LEAST_OF_NEARBY, _LEAST_OF_MEAN = 0.1, 1e-3
_STEEPEST_FALL = 0.25
# Where there is less than this share of the typical activity, the local scale levels off.
_FAINT = 0.15
# Changes of more than this share of the activity are noise, so the network's unit stops growing.
_LARGEST_UNIT = 0.3
_TINY = 1e-6


@dataclass(frozen=True, eq=False)
class Reading:
    """The network's input for one group of components. None of it has a unit.

    Attributes:
        maps: `(slices, rows, cols, MAPS)`. The first `4 * COMPONENTS` are three steps of EM and
            the image's fine detail; then come the image, and four maps that all components share.
        figures: `(FIGURES,)`: the noise, the counts and the kind of scan.
        unit: `(slices, rows, cols)`: what an output of 1 adds to a component.
    """

    maps: Tensor
    figures: Tensor
    unit: Tensor


@dataclass(frozen=True, eq=False)
class Evidence:
    """An image and its EM iterates, as components `(components, slices, rows, cols)`.

    Attributes:
        iterates: The image; one MLEM step from it; and the means of two passes of OSEM after that.
        exposure: `(slices, rows, cols)`: the sensitivity, up to a factor; 0 where nothing may lie.
        spacing: Of the voxels, in pixels.
        counts: The trues of the whole scan.
        is_volume: As in `PoissonModel`.
    """

    subspace: Subspace
    iterates: tuple[Tensor, ...]
    exposure: Tensor
    spacing: tuple[float, ...]
    counts: Tensor
    is_volume: bool

    @classmethod
    def of(cls, model: PoissonModel, image: Tensor, support: Tensor, power: Scalar) -> Evidence:
        """Run EM from an image, with each step's result projected onto the scan's time courses.

        The frames share their counts in this way, so that even an empty one takes all subsets.
        """
        spacing = tuple(size / model.voxel_size[-1] for size in model.voxel_size)
        image = _lifted(image, model.flat_level, support, spacing)
        exposure = mixed(model.flat_level.flatten(), model.sensitivity) * support
        stepped = em_update(model, image, power)
        subspace = _subspace(stepped, model.noise_scale(), exposure, spacing)
        iterates = [subspace.components(image), subspace.components(stepped)]
        del stepped

        subsets, current = model.subsets(_SUBSETS), iterates[-1]
        share = (model.filled_subsets().sum(0) / len(subsets)).clamp(1 / len(subsets), 1)
        for _ in range(_PASSES):
            total = torch.zeros_like(current)
            for subset in subsets:
                image = _next_series(subspace, current, image)
                current = current.lerp(subspace.components(em_update(subset, image, power)), share)
                total = total + current
            iterates.append(total / len(subsets))

        grid = -1, *image.shape[-2:]
        volumes = tuple(each.view(len(each), *grid) for each in iterates)
        counts = model.frame_trues.sum()
        return cls(subspace, volumes, exposure.view(grid), spacing, counts, model.is_volume)

    def read(self, group: list[int], iteration: int) -> Reading:
        """Return the network's input, with each image divided by the activity around it."""
        seen = (self.exposure > 0).to(self.exposure)
        nearby = gaussian_filter(self.iterates[0].lerp(self.iterates[2], 0.5), 3.0, self.spacing)
        amplitude = (nearby.square().sum(0) + _TINY**2).sqrt()
        level = _typical(amplitude)
        scale = amplitude + _FAINT * level
        weights = (amplitude / (amplitude + level)).square() * self.exposure
        weights = safe_ratio(weights, weights.sum())

        def energies(images: Tensor) -> Tensor:
            return (weights * images.square()).sum((1, 2, 3)) + _TINY**2

        def of_group(components: Tensor) -> Tensor:
            return torch.stack([components[k] for k in group])

        image, *later = (of_group(each) / scale for each in self.iterates)
        steps = [after - before for before, after in zip([image, *later], later, strict=False)]
        sizes = torch.stack([energies(step).mean().sqrt() for step in steps])
        moved = energies(later[-1] - image)
        change, strengths = moved.mean().sqrt(), (energies(image) + moved.mean() / 16).sqrt()
        unit = change / (1 + (change / _LARGEST_UNIT) ** 2).sqrt()
        detail = of_group(self.iterates[0])
        detail = (detail - gaussian_filter(detail, 2.5, self.spacing)) / (scale * unit)
        exposure = safe_ratio(self.exposure, (weights * self.exposure).sum())

        own = [step / size for step, size in zip(steps, sizes, strict=True)]
        own += [detail, image / strengths.view(-1, 1, 1, 1)]
        shared = [(scale / level).log(), _log(scale), (exposure + 0.02).log(), seen]
        maps = [plane for images in own for plane in _filled(images)] + shared
        has_depth = len(seen) > 1
        kind = [1 / (1 + iteration), self.is_volume, has_depth, group[-1] < COMPONENTS]
        kind.append(min(max(math.log(self.spacing[0]), -1), 1) if has_depth else 0)
        figures = [
            _filled(torch.ones_like(strengths)),
            _filled(_log(strengths / change)),
            _filled((moved / moved.mean()).log().clamp_min(-4)),
            _log(torch.stack([level, self.counts * level / amplitude.sum() / 100, 5 * change])),
            (3 * sizes[::2] / change).log().clamp(-3, 3),
            *(level.new_full((1,), each) for each in kind),
        ]
        stacked = torch.stack(maps, -1).masked_fill_(seen[..., None] == 0, 0)
        return Reading(stacked, torch.cat(figures), scale * unit)


def _lifted(image: Tensor, mean: Tensor, support: Tensor, spacing: tuple[float, ...]) -> Tensor:
    def lift(part: Part) -> tuple[Tensor]:
        nearby = _LEAST_OF_NEARBY * gaussian_filter(part(image), 3.0, spacing)
        return (torch.maximum(part(image), nearby + _LEAST_OF_MEAN * part(mean)) * support,)

    return framewise(lift, image)[0]


def _next_series(subspace: Subspace, components: Tensor, before: Tensor) -> Tensor:
    """Return the frames of some components, held positive by a limit on how fast they fall."""
    courses = subspace.synthesis.view(len(before), -1, *[1] * (before.ndim - 2))

    def held(part: Part) -> tuple[Tensor]:
        series = mixed(part(courses).flatten(1), components)
        return (torch.maximum(series, _STEEPEST_FALL * part(before)),)

    return framewise(held, before)[0]


def _subspace(
    series: Tensor, noise_scale: Tensor, exposure: Tensor, spacing: tuple[float, ...]
) -> Subspace:
    """Voxels are weighted to about equal noise, so that no hot spot or faint edge decides alone."""
    total = gaussian_filter(mixed(noise_scale.flatten(), series), 3.0, spacing) + _TINY
    weights = safe_ratio(exposure, exposure.amax()) / (total + _FAINT * _typical(total))
    weights = (weights + _TINY**2).sqrt()

    def smooth(part: Part) -> tuple[Tensor]:
        return (gaussian_filter(part(noise_scale) * part(series) * weights, 4.0, spacing),)

    return Subspace.of(framewise(smooth, series)[0], noise_scale.flatten())


def _typical(activity: Tensor) -> Tensor:
    """Return the geometric mean by activity, which neither air nor a hot spot moves far."""
    return ((activity * activity.log()).sum() / activity.sum()).exp()


def _log(values: Tensor) -> Tensor:
    """Return a logarithm of about the size of 1, which levels off beyond what training saw."""
    return values.log().clamp(-5, 5) / 2


def _filled(values: Tensor) -> Tensor:
    """Add zeros for the components that a scan of few frames lacks."""
    return pad(values, (0, 0) * (values.ndim - 1) + (0, COMPONENTS - len(values)))
