"""Chang's attenuation correction of a SPECT image from filtered back-projection."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.study import Study


def chang_corrected(
    invert: Callable[[Tensor], Tensor], projections: Tensor, study: Study, iterations: int
) -> Tensor:
    """Return the image of attenuated `projections`, where `invert` knows of no attenuation.

    The first order divides each voxel by its transmission, the mean over the views of
    `exp(-integral of mu)` to the detector. That is exact for a point. Each iteration adds the
    image, so divided, of what the attenuated projections of the last one leave unexplained.

    L.-T. Chang, IEEE Transactions on Nuclear Science 25(1), 1978.
    """
    camera = study.replace(blur=None, system=None).projector
    in_air = study.replace(blur=None, system=None, mu_map=None).projector
    ones = torch.ones_like(projections)
    correction = safe_ratio(in_air.adjoint(ones), camera.adjoint(ones))
    image = correction * invert(projections)
    for _ in range(iterations):
        image = image + correction * invert(projections - camera(image))
    return image
