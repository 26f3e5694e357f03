"""Where a volume holds anything but air."""

import torch
from torch import Tensor

from torchrecon.operators.transforms.blur import gaussian_filter

# In 1/mm: a twentieth of water at 511 keV, and a quarter of an inflated lung.
_LEAST_MU = 5e-4
# As a share of the mean activity in matter. Noise and missed scatter in air stay below it.
_LEAST_ACTIVITY = 0.15
# In mm. The blur averages the noise of air; cut at a tenth, it adds a margin of half its width.
_FWHM, _EDGE = 12.0, 0.1


def find_body(mu_map: Tensor, activity: Tensor, voxel_size: tuple[float, ...]) -> Tensor | None:
    """Return the voxels that attenuate or are active, and a margin; None if nothing attenuates.

    Activity counts too, as a map may lack the arms or have slipped.
    """
    activity = gaussian_filter(activity.detach(), _FWHM, voxel_size)
    matter = mu_map.detach().to(activity.device).expand_as(activity) > _LEAST_MU
    if not matter.any():
        return None
    active = activity > _LEAST_ACTIVITY * torch.where(matter, activity, 0).sum() / matter.sum()
    filled = matter | active
    return filled | (gaussian_filter(filled.to(activity), _FWHM, voxel_size) > _EDGE)


def occupied_box(mask: Tensor, margin: int = 0) -> tuple[slice, ...]:
    """Return the box around the true voxels, with a margin; all of the mask if there are none."""
    box = []
    for axis, size in enumerate(mask.shape):
        places = mask.movedim(axis, 0).flatten(1).any(1).cpu().nonzero()[:, 0].tolist() or [0, size]
        box.append(slice(max(places[0] - margin, 0), min(places[-1] + 1 + margin, size)))
    return tuple(box)
