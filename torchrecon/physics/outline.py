"""The body's outline in an attenuation map, and whether the activity keeps within it."""

import numpy as np
import torch
from torch import Tensor

from torchrecon.physics.study import Study

# The sigma in voxels that smooths the image's noise.
_SMOOTHING = 1.5
# Blur carries activity beyond the body, by up to this share of its width.
_MARGIN = {"pet": 0.02, "spect": 0.04}
# A voxel with less than this share of the counts of one in the body may hold scatter or randoms.
_BACKGROUND = 0.5
_NOTABLE_SHARE = 0.015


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

    The image itself would hide it: that activity is not corrected for attenuation, so it is faint.
    """
    from scipy import ndimage  # slow to import

    assert study.mu_map is not None
    series = 1, *study.grid_shape
    counts, mu_map = (
        each.expand(torch.broadcast_shapes(each.shape, series)).sum(0).cpu().numpy()
        for each in (study.model.sensitivity * image, study.mu_map)
    )
    counts, mu_map = (each.reshape(-1, *study.image_shape) for each in (counts, mu_map))
    body = body_of(mu_map)
    if not body.any() or counts.sum() <= 0:
        return 0.0
    # Lungs and airways are holes in a slice, or at least far denser than air.
    tissue = mu_map > np.median(mu_map[body]) / 8
    inside = np.stack([ndimage.binary_fill_holes(plane) for plane in tissue])
    width = 2 * np.sqrt(inside.sum((1, 2)).max() / np.pi)
    margin = max(round(_MARGIN[study.modality] * width), 1)
    near = ndimage.binary_dilation(inside, iterations=margin)
    is_clear = (
        ndimage.gaussian_filter(counts, _SMOOTHING) > _BACKGROUND * counts.sum() / inside.sum()
    )
    # The noise of FBP is signed: its peaks are clear too, but they cancel with its troughs.
    return float(min(counts[is_clear & ~near].sum(), counts[~near].sum()) / counts.sum())
