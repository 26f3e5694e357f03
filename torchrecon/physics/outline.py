"""The body's outline in an attenuation map, and whether the activity keeps within it."""

import numpy as np
import torch
from torch import Tensor

from torchrecon.physics.study import Study

# The image's noise is smoothed by this sigma, and the outline grown by this margin, in voxels.
_SMOOTHING, _MARGIN = 1.5, 2
# Less than this share of the body's mean may be scatter, randoms or blur.
_BACKGROUND = 0.25
_NOTABLE_SHARE = 0.02


def body_of(mu_map: np.ndarray) -> np.ndarray:
    """Return where a map, in any unit, is at least half as dense as its usual tissue."""
    dense = mu_map[mu_map > max(mu_map.mean(), 0) * 0.99]
    return mu_map > (np.median(dense) / 2 if dense.size else np.inf)


@torch.no_grad()
def mismatch_notices(study: Study, image: Tensor) -> list[str]:
    """Return a warning if a reconstruction of `study` has activity where `mu_map` has air."""
    if study.mu_map is None:
        return []
    share = share_outside(study, image)
    if share < _NOTABLE_SHARE:
        return []
    return [
        f"The attenuation map does not match the activity: {share:.0%} of the counts come from "
        "outside its body. The map may be shifted, flipped or too small, or the patient may have "
        "moved. Check the overlay, patient_origin and patient_position."
    ]


def share_outside(study: Study, image: Tensor) -> float:
    """Return the share of the true counts that come from clear activity outside the body.

    Counts weigh each voxel by how well it is seen, so the noisy rim of the field has little say.
    """
    from scipy import ndimage  # slow to import

    assert study.mu_map is not None
    shape = (1, *study.grid_shape)[-3:]
    sensitivity = study.model.sensitivity
    counts, seen, mu_map = (
        each.expand(torch.broadcast_shapes(each.shape, (1, *study.grid_shape)))
        .sum(0)
        .reshape(shape)
        .cpu()
        .numpy()
        for each in (sensitivity * image, sensitivity.expand_as(image), study.mu_map)
    )
    # Lungs and airways are holes in a slice, or at least far denser than air.
    body = body_of(mu_map)
    tissue = mu_map > (np.median(mu_map[body]) / 8 if body.any() else np.inf)
    inside = np.stack([ndimage.binary_fill_holes(plane) for plane in tissue])
    if not inside.any() or counts.sum() <= 0:
        return 0.0
    smooth_counts, smooth_seen = (ndimage.gaussian_filter(x, _SMOOTHING) for x in (counts, seen))
    level = counts.sum() / max(seen[inside].sum(), 1e-30)
    is_clear = smooth_counts > _BACKGROUND * level * smooth_seen
    outside = ~ndimage.binary_dilation(inside, iterations=_MARGIN)
    return float(counts[outside & is_clear].sum() / counts.sum())
