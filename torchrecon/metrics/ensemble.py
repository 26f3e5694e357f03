"""Figures over noise realisations, which lie along the first axis."""

from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.metrics.inputs import as_pair, voxels
from torchrecon.physics.conversion import as_tensor


def ensemble_bias(images: Tensor, truth: Tensor) -> Tensor:
    """Return the image of `mean over realisations - truth`, in the image's unit."""
    mean, truth = as_pair(_realisations(images).mean(0), truth)
    return mean - truth


def ensemble_deviation(images: Tensor) -> Tensor:
    """Return the image of the sample standard deviation over realisations."""
    return _realisations(images).std(0)


def background_noise(images: Tensor, background: Tensor) -> Tensor:
    """Return each voxel's deviation over its mean, averaged over `background`: Xie's "STD".

    `images` is `(realisations, frames, ...)` and the result has one value a frame.
    """
    values = voxels(_realisations(images), background, "background")
    if values.ndim < 2:
        raise InputError("background must not have the axis of realisations.")
    return (values.std(0) / values.mean(0)).nanmean(-1)


def _realisations(images: Tensor) -> Tensor:
    images = as_tensor("images", images)
    if images.ndim < 2 or len(images) < 2:
        raise InputError(
            f"images has shape {tuple(images.shape)}: stack two or more realisations along the "
            "first axis."
        )
    return images
