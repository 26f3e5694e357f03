"""Abdalah's masks: the static one, from labels or from the later views, and the combined one."""

import math

import numpy as np
import torch
from scipy import ndimage
from skimage.filters import threshold_otsu
from skimage.morphology import convex_hull_image
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.operators.transforms.blur import gaussian_filter
from torchrecon.physics.models.em_updates import em_update
from torchrecon.physics.spect import frame_of_view
from torchrecon.physics.study import Study

UNCERTAIN = -1
MOST_TISSUES = 16

_STATIC_ITERATIONS = 40
# An organ ends at this share of its height above the body. Half would thicken a thin wall.
_ORGAN_LEVEL = 0.6
# An organ holds at least this share of the hot voxels, and a cavity this share of its organ.
_SMALLEST_ORGAN, _SMALLEST_CAVITY = 0.03, 0.15
_TRUE_LABELS = (
    "The method uses the scan's labels as its mask. A phantom's are the true labels, which a real "
    "scan would not have, so the result is flattered. With study.labels=none the tissues are found "
    "from the counts."
)


def static_masks(study: Study) -> Tensor:
    """Return `(tissues + 1, slices, rows, cols)` booleans: tissues 1, 2, ..., then the rest."""

    def build() -> Tensor:
        labels = study.labels
        if labels is None:
            labels = segment_organs(_later_image(study)).to(study.counts.device)
        return torch.stack([labels == label for label in (*range(1, int(labels.max()) + 1), 0)])

    return study.binned_model.constant("static masks", build)


def check_labels(study: Study) -> None:
    """Refuse a static mask in which a tissue is empty, or lies where no view sees it."""
    if study.labels is None:
        return
    present = [label for label in study.labels.unique().tolist() if label]
    if not present:
        raise InputError("labels is empty: it is 0 everywhere. Number the tissues from 1.")
    if len(present) > MOST_TISSUES:
        raise InputError(
            f"labels has {len(present)} tissues, and each needs a factor. Merge them into "
            f"{MOST_TISSUES} or fewer."
        )
    for label in range(1, present[-1] + 1):
        if label not in present:
            raise InputError(
                f"Tissue {label} of the mask is empty: labels has no voxel of it, only of "
                f"{present}. Draw it, or number the tissues 1, 2, 3, ... without a gap."
            )
        if not study.binned_model.sensitivity[0][study.labels == label].any():
            raise InputError(
                f"Tissue {label} of labels lies outside the camera's view. Remove it, or check "
                "the grid."
            )


def dynamic_masks(coefficients: Tensor, threshold: float) -> Tensor:
    """Return where each tissue's coefficient reaches the threshold, and where none does."""
    tissues = coefficients[:-1] >= threshold
    return torch.cat([tissues, ~tissues.any(0, keepdim=True)])


def combined_masks(static: Tensor, dynamic: Tensor) -> Tensor:
    """Return 1 where both masks hold, 0 where neither does, and `UNCERTAIN` elsewhere."""
    return static.to(torch.int8).masked_fill(static != dynamic, UNCERTAIN)


def mask_notices(study: Study) -> tuple[str, ...]:
    """Return what the user should know about the static mask."""
    if study.labels is not None:
        return () if study.truth is None else (_TRUE_LABELS,)
    source = "rotations" if _second_rotation(study) is not None else "half of the scan"
    return (
        f"No labels were given: the later {source} gave {len(static_masks(study)) - 1} tissues "
        "(cavities, then organs from the smallest, then the body). Check them, or give labels.",
    )


def segment_organs(image: Tensor) -> Tensor:
    """Label a late image: the cavities that hot organs enclose, those organs, and the body."""
    values = image.detach().cpu().numpy()
    values = values / max(values.max(), np.finfo(values.dtype).tiny)
    # The root lifts a faint body towards the organs, so that the split is that from the air.
    body = ndimage.binary_fill_holes(_brighter(values**0.25, values**0.25))
    if not body.any():
        return torch.from_numpy(values > 0).long()
    hot = np.zeros_like(body)
    for part in _large_parts(body & _brighter(values, values[body])):
        base, peak = np.median(values[body]), np.quantile(values[part], 0.9)
        hot |= part & (values >= base + _ORGAN_LEVEL * (peak - base))
    organs = _large_parts(hot)
    cavities = [_cavity(organ) & ~hot for organ in organs]
    pairs = zip(cavities, organs, strict=True)
    regions = [cavity for cavity, organ in pairs if cavity.sum() >= _SMALLEST_CAVITY * organ.sum()]
    labels = np.zeros(values.shape, np.int64)
    for region in (*regions, *organs, body):
        labels[region & (labels == 0)] = labels.max() + 1
    return torch.from_numpy(labels)


def _brighter(values: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """Return where values exceed Otsu's threshold of a sample; nowhere if that is uniform."""
    return values > (threshold_otsu(sample) if np.ptp(sample) > 0.01 else np.inf)


def _large_parts(mask: np.ndarray) -> list[np.ndarray]:
    """Return the connected parts of a mask that can be organs, from the smallest."""
    parts, _ = ndimage.label(mask, ndimage.generate_binary_structure(mask.ndim, 2))
    sizes = np.bincount(parts.ravel())[1:]
    kept = [part for part in sizes.argsort() if sizes[part] >= _SMALLEST_ORGAN * sizes.sum()]
    return [parts == part + 1 for part in kept[-((MOST_TISSUES - 1) // 2) :]]


def _cavity(organ: np.ndarray) -> np.ndarray:
    """Return the largest hollow within an organ's convex hull, without the slivers on its rim."""
    solid = np.squeeze(organ)
    points = np.argwhere(solid)
    if solid.ndim < 2 or np.linalg.matrix_rank(points - points[0]) < solid.ndim:
        return np.zeros_like(organ)
    box = ndimage.find_objects(solid.astype(np.int8))[0]
    hollow = np.zeros_like(solid)
    hollow[box] = convex_hull_image(solid[box], offset_coordinates=False) & ~solid[box]
    core = ndimage.binary_opening(hollow)
    parts, count = ndimage.label(ndimage.binary_dilation(core, mask=hollow))
    largest = np.bincount(parts.ravel())[1:].argmax() + 1 if count else -1
    return (parts == largest).reshape(organ.shape)


def _second_rotation(study: Study) -> float | None:
    """Return the time from which the camera repeats itself, if a whole rotation follows."""
    turned = _gantry_steps(study).cumsum(0)
    if len(turned) == 0 or turned[-1] < 1.5 * math.tau:
        return None
    return float(study.frame_start[1:][turned > math.tau - 1e-3][0])


def _gantry_steps(study: Study) -> Tensor:
    """Return the angle turned from each frame to the next, in whatever order the heads are listed.

    It is the turn of the heads' mean direction. Of n evenly spaced heads that mean vanishes, and
    the mean of n times their angles takes its place.
    """
    frame = frame_of_view(study)
    for order in range(1, int(frame.bincount().max()) + 1):
        phases = torch.exp(1j * order * study.angles)
        direction = phases.new_zeros(len(study.frame_start)).index_add(0, frame, phases)
        if direction.abs().median() > 0.5:
            break
    return (direction[1:] * direction[:-1].conj()).angle().abs() / order


def _later_image(study: Study) -> Tensor:
    """Reconstruct the views in which the activity has settled, as one static frame."""
    assert study.view_start is not None
    start = _second_rotation(study)
    start = float(study.view_start.median()) if start is None else start
    with torch.no_grad():
        later = study.binned_model.subset((study.view_start >= start).nonzero()[:, 0])
        image = later.flat_image()
        for _ in range(_STATIC_ITERATIONS):
            image = em_update(later, image)
        return gaussian_filter(image[0], 1.5 * study.pixel_size, study.voxel_size)
