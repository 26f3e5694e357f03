"""What the network learns from: its own iterations on random scans, kept for many steps.

Each iteration is taught to come as near to the truth as it can, so no gradient passes through a
projector. The cost of simulating and projecting a scan is spread over many crops of its lessons.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d, pad

from torchrecon import Study
from torchrecon.simulation.random.phantom import LESION
from torchrecon.solvers.learned.correction import box_of, correction
from torchrecon.solvers.learned.evidence import MAPS, Evidence
from torchrecon.solvers.learned.network import Network
from torchrecon.solvers.learned.steps import image_of, support_of
from torchrecon.solvers.learned.subspace import COMPONENTS

# Plain squared error would fade small lesions and shift the means of regions to lower the noise.
_LESION_WEIGHT, _MEAN_WEIGHT, _MEAN_WIDTH = 2.0, 2.0, 4
_RELATIVE_SCALE = 5 * COMPONENTS  # the place of that map in a reading


class Lesson(NamedTuple):
    """One group of components in one iteration.

    Attributes:
        voxels: `(slices, rows, cols, MAPS + COMPONENTS + 1)`: the network's input, the output that
            would give the truth, and what an error is multiplied by.
        figures: The rest of the input.
        metric: `(COMPONENTS, COMPONENTS)`: the quadratic form that makes a loss of an error. The
            network that made the lesson has a loss of about 1.
    """

    voxels: Tensor
    figures: Tensor
    metric: Tensor


@torch.no_grad()
def reconstruct(
    network: Network, study: Study, iterations: int
) -> Iterator[tuple[Tensor, list[Lesson]]]:
    """Yield the image and the lessons of each iteration."""
    model = study.model
    support, image = support_of(model), model.composite_image()
    for iteration in range(iterations):
        evidence = Evidence.of(model, image, support, 1.0)
        wanted = evidence.subspace.components(study.truth).view_as(evidence.iterates[0])
        wanted, parts, lessons = wanted - evidence.iterates[0], [], []
        inside = (study.labels > 0).view_as(evidence.exposure)
        emphasis = torch.where(study.labels == LESION, _LESION_WEIGHT, 1).view_as(inside)
        box = box_of(evidence)
        for group in evidence.subspace.groups():
            reading = evidence.read(group, iteration)
            change = correction(network, reading, box, iteration)
            parts.append(change[1 if parts else 0 : len(group)])
            target = pad(wanted[group].movedim(0, -1), (0, COMPONENTS - len(group)))
            # Hot spots would otherwise be all that counts.
            weights = emphasis / (1 + reading.maps[..., _RELATIVE_SCALE].exp() / 2)
            weights = (weights * (evidence.exposure > 0)).sqrt()[..., None]
            metric = _metric(evidence.subspace.synthesis[:, group], guides=bool(lessons))
            error = (weights * (change.movedim(0, -1) - target))[inside]
            unit = reading.unit[..., None]
            if not lessons:  # the error of the strongest components is the yardstick for all
                size = metric.trace()
                yardstick = ((error @ metric) * error).sum(-1).mean().sqrt() / size.sqrt()
            voxels = torch.cat([reading.maps, target / unit, weights * unit / yardstick], -1)
            lessons.append(Lesson(voxels.clamp(-1e3, 1e3).half(), reading.figures, metric / size))
        image = image_of(evidence, evidence.iterates[0] + torch.cat(parts), support)
        yield image, lessons


def _metric(courses: Tensor, guides: bool) -> Tensor:
    """Half the error is that in activity, and half that over each frame's noise."""
    courses = courses / courses[:, 0].norm()
    metric = courses.T @ courses + torch.eye(courses.shape[1])
    metric = pad(metric, (0, COMPONENTS - len(metric)) * 2)
    if guides:  # the first component's output is then not used
        metric[0], metric[:, 0] = 0, 0
    return metric


def cropped(lesson: Lesson, shape: Sequence[int], random: np.random.Generator) -> Lesson:
    """Return a random part of a lesson, mirrored and turned, with other signs for components."""
    voxels = lesson.voxels.transpose(1, 2) if random.random() < 0.5 else lesson.voxels
    for axis, (size, wanted) in enumerate(zip(voxels.shape, shape, strict=False)):
        if size > wanted:  # corners hold air, so the middle is drawn more often
            start = round((size - wanted) * random.beta(*[1.6 if axis else 0.7] * 2))
            voxels = voxels.narrow(axis, start, wanted)
    voxels = voxels.flip([axis for axis in range(3) if random.random() < 0.5]).float()
    missing = [wanted - size for size, wanted in zip(voxels.shape, shape, strict=False)]
    voxels = pad(voxels, (0, 0, 0, missing[2], 0, missing[1], 0, missing[0]))
    signs = torch.tensor([1, *random.choice([-1, 1], COMPONENTS - 1)]).float()
    voxels *= torch.cat([signs.repeat(5), torch.ones(MAPS - 5 * COMPONENTS), signs, signs[:1]])
    return Lesson(voxels, lesson.figures, lesson.metric * signs.outer(signs))


def loss_of(network: Network, lessons: Sequence[Lesson]) -> Tensor:
    """Return the mean loss of lessons of one shape."""
    voxels, figures, metrics = map(torch.stack, zip(*lessons, strict=True))
    maps, target, weights = voxels.split([MAPS, COMPONENTS, 1], -1)
    error = weights * (network(maps, figures) - target)
    window = min(error.shape[1], _MEAN_WIDTH), _MEAN_WIDTH, _MEAN_WIDTH
    means = avg_pool3d(error.movedim(-1, 1), window).movedim(1, -1)

    def squared(errors: Tensor) -> Tensor:
        errors = errors.flatten(1, 3)
        return ((errors @ metrics) * errors).sum(-1).mean(1)

    # The logarithm keeps a rare, wild crop from deciding a step.
    return (1 + (squared(error) + _MEAN_WEIGHT * squared(means)) / 2).log().mean()
