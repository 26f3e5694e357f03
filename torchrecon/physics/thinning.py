"""Split a scan's counts into two independent scans."""

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.physics.kinds.binned import ViewScan
from torchrecon.physics.likelihood import summed_deviance
from torchrecon.physics.models.binned import EmissionModel
from torchrecon.physics.sharing.study import SharedStudy
from torchrecon.physics.study import Study

_FLOOR = 1e-3


def split_counts(
    study: Study, fraction: float, seed: int | torch.Generator = 0
) -> tuple[Study, Study]:
    """Give each event to the first scan with probability `fraction`, and else to the second.

    The two are independent Poisson scans of the same activity: their factors and background are
    scaled by their shares. Neither has `truth`.
    """
    if not 0 < fraction < 1:
        raise InputError(f"The fraction of counts must lie between 0 and 1, not {fraction}.")
    if not study.data.can_split:
        raise InputError(
            "The data are corrected, fractional or negative, so they cannot be split as counts. "
            "Give the raw prompts as counts, and the corrections as factors and background."
        )
    if isinstance(study, SharedStudy):  # the draws must be those of one process
        one, other = map(study.sharing, split_counts(study.whole(), fraction, seed))
        return one, other
    generator = seed if isinstance(seed, torch.Generator) else torch.Generator().manual_seed(seed)
    first, second = (
        study.replace(**data, **study.corrections.scaled(share), truth=None)
        for data, share in zip(
            study.data.split(fraction, generator), (fraction, 1 - fraction), strict=True
        )
    )
    return first, second


def held_out_deviance(image: Tensor, held_out: Study) -> Tensor:
    """Return the Poisson data term of counts that the image was not made from.

    It is in float64, and so on the CPU: Apple's GPUs have no float64.
    """
    model, scan = held_out.model, held_out.parts
    # Without background, one stray count in a bin predicted empty would outweigh all the rest.
    if not (isinstance(model, EmissionModel) and isinstance(scan, ViewScan)):
        return model.deviance(image.clamp_min(0) + _FLOOR * model.flat_image()).cpu().double()
    floor = _FLOOR * model.counts.mean() * (model.gain > 0)
    mean = scan.expected_counts(model, image).clamp_min(0) + floor
    return summed_deviance(mean.cpu().double(), model.counts.cpu().double())
