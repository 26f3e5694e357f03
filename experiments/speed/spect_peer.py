"""A parallel-hole study in PyTomography's terms, for the benchmark and the test of agreement."""

from typing import Any

import numpy as np
from torch import Tensor

from torchrecon import Study


def system_matrix(study: Study) -> Any:
    """Return PyTomography's projector, which works in cm and sums voxels without their length."""
    from pytomography.metadata.SPECT import SPECTObjectMeta, SPECTProjMeta, SPECTPSFMeta
    from pytomography.projectors.SPECT import SPECTSystemMatrix
    from pytomography.transforms.SPECT import SPECTAttenuationTransform, SPECTPSFTransform

    step, (_, _, rows, bins) = study.pixel_size / 10, study.counts.shape
    image = SPECTObjectMeta((step,) * 3, study.grid_shape[::-1])
    degrees = np.degrees(study.angles.numpy()) % 360
    views = SPECTProjMeta((bins, rows), (step, step), degrees, study.radius.numpy() / 10)
    mu_map = 10 * to_peer(study.mu_map.expand(study.grid_shape))
    blur = SPECTPSFMeta((study.blur[0], study.blur[1] / 10))
    physics = [SPECTAttenuationTransform(mu_map), SPECTPSFTransform(blur)]
    return SPECTSystemMatrix(physics, [], image, views)


def to_peer(volume: Tensor) -> Tensor:
    """Swap between `(slices, rows, cols)` and PyTomography's `(x, y, z)`."""
    return volume.permute(2, 1, 0).contiguous()


def osem(study: Study, iterations: int, subsets: int) -> Tensor:
    """Return PyTomography's image, in the axes and the unit of the study."""
    from pytomography.algorithms import OSEM
    from pytomography.likelihoods import PoissonLogLikelihood

    likelihood = PoissonLogLikelihood(system_matrix(study), study.counts[0].mT.contiguous())
    image = OSEM(likelihood)(n_iters=iterations, n_subsets=subsets)
    return to_peer(image) / (study.pixel_size * study.model.gain.mean())
