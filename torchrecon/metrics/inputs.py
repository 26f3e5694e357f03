"""The checks and reductions that the figures of merit share."""

from typing import Any

import torch
from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.physics.conversion import as_tensor, refuse_where


def as_pair(image: Any, truth: Any) -> tuple[Tensor, Tensor]:
    """Return an image and its truth as finite tensors of one shape, device and dtype."""
    image = as_tensor("image", image)
    truth = as_tensor("truth", truth, image)
    check_same_shape(image, truth)
    return image, truth


def as_series_pair(image: Any, truth: Any) -> tuple[Tensor, Tensor]:
    """Return both as `(frames, [slices,] rows, cols)`; `(rows, cols)` is one frame."""
    image, truth = as_pair(image, truth)
    if image.ndim not in (2, 3, 4):
        raise InputError(
            f"image must be (rows, cols) or (frames, [slices,] rows, cols), "
            f"not {tuple(image.shape)}."
        )
    return (image[None], truth[None]) if image.ndim == 2 else (image, truth)


def as_mask(name: str, mask: Any, like: Tensor | None = None) -> Tensor:
    """Return a mask as booleans. A whole region map is refused: it would merge its regions."""
    values = as_tensor(name, mask)
    cure = "It must be true or false in each voxel, such as labels == 2."
    refuse_where(name, (values != 0) & (values != 1), "other than 0 or 1", cure)
    return (values > 0).to((values if like is None else like).device)


def check_same_shape(estimate: Tensor, truth: Tensor) -> None:
    """Refuse shapes that differ, even if they would broadcast."""
    if estimate.shape != truth.shape:
        raise InputError(
            f"The estimate has shape {tuple(estimate.shape)} and the truth {tuple(truth.shape)}: "
            "they must be the same."
        )


def check_last_axes(name: str, regions: Tensor, image: Tensor) -> None:
    """Refuse a mask or region map that does not lie on the image's last axes."""
    if regions.ndim == 0 or image.shape[-regions.ndim :] != regions.shape:
        raise InputError(
            f"{name} has shape {tuple(regions.shape)}, which is not the end of the image's shape, "
            f"{tuple(image.shape)}."
        )


def voxels(image: Tensor, mask: Any, name: str = "mask", minimum: int = 1) -> Tensor:
    """Return the voxels of a mask on the last axes, `(..., voxels)`."""
    mask = as_mask(name, mask, image)
    check_last_axes(name, mask, image)
    if mask.sum() < minimum:
        raise InputError(f"{name} selects {int(mask.sum())} voxels; it needs at least {minimum}.")
    return image[..., mask]


def over_frames(scores: Tensor, defined: Tensor, per_frame: bool) -> Tensor:
    """Return the mean of the scores that are defined, or each score with NaN for the others."""
    return torch.where(defined, scores, torch.nan) if per_frame else scores[defined].mean()
