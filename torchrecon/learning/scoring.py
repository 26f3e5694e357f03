"""A network's figures on a set of examples."""

from collections.abc import Sequence
from statistics import fmean

import torch

from torchrecon.kernels.modes import evaluating
from torchrecon.learning.examples import Example
from torchrecon.learning.network import Unrolled
from torchrecon.metrics import relative_l2_error
from torchrecon.physics.spect import as_imaged


@torch.no_grad()
def score(network: Unrolled, examples: Sequence[Example]) -> dict[str, float]:
    """Return the mean `loss` and, where the truth is the target, `relative_l2_error`."""
    figures: dict[str, list[float]] = {}
    for each in examples:
        example = each.to(next(network.parameters()).device)
        with evaluating(network):
            image = network(example.study)
        figures.setdefault("loss", []).append(float(example.loss(image)))
        truth = as_imaged(example.study, image).truth
        if example.held_out is None and truth is not None:
            error = float(relative_l2_error(image, truth)) if image.isfinite().all() else torch.nan
            figures.setdefault("relative_l2_error", []).append(error)
    return {name: fmean(values) for name, values in figures.items()}
