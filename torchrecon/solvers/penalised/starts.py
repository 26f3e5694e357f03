"""Images for an iteration to start from."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchrecon.physics.study import Study
from torchrecon.solvers.classical.fbp import filtered_back_projection, has_parallel_rays


def _fbp_start(study: Study) -> Tensor:
    """A smooth FBP. EM only multiplies, so it needs a floor: a share of the composite image."""
    composite = study.model.composite_image()
    if not has_parallel_rays(study):
        return composite
    floored = torch.maximum(filtered_back_projection(study, "hann", cutoff=0.5), composite / 2)
    return study.model.scaled_to_counts(floored)


STARTS: Mapping[str, Callable[[Study], Tensor]] = {
    "composite": lambda study: study.model.composite_image(),
    "flat": lambda study: study.model.flat_image(),
    "fbp": _fbp_start,
}
