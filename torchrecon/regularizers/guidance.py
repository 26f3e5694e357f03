"""An MRI or CT as a feature to compare voxels by."""

import torch
from torch import Tensor

from torchrecon.physics.likelihood import safe_ratio, safe_root
from torchrecon.physics.models.poisson import PoissonModel


def with_anatomy(features: Tensor, model: PoissonModel, guidance: float) -> Tensor:
    """Append any anatomy to `(features, slices, rows, cols)`, with a spread of `guidance`."""
    if model.anatomy is None or not guidance:
        return features
    anatomy = standardised(model.anatomy, model.composite_image().sum(0))
    return torch.cat([features, guidance * anatomy.view(1, *features.shape[1:])])


def standardised(image: Tensor, activity: Tensor) -> Tensor:
    """Return an image with a mean of 0 and a variance of 1, where the activity is.

    So neither the image's unit and zero count, nor how much air surrounds the patient.
    """
    shares = safe_ratio(activity, activity.sum())
    # The mean of a level image may round, and its error would then be blown up to 1.
    image = image - image.amin()
    centred = image - (shares * image).sum()
    return safe_ratio(centred, safe_root((shares * centred.square()).sum()))
