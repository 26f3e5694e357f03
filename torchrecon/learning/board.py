"""What a validation shows in TensorBoard."""

import math
from typing import Any

import torch
from torch import Tensor

from torchrecon.kernels.modes import evaluating
from torchrecon.learning.examples import Example
from torchrecon.learning.journal import Validation
from torchrecon.learning.network import Unrolled
from torchrecon.physics.spect import as_imaged
from torchrecon.report.pictures import heat_palette, levels, tiled

_MOST_FRAMES = 8


@torch.no_grad()
def log_validation(
    writer: Any, validation: Validation, network: Unrolled, example: Example
) -> None:
    """Log the loss, each learned number in each iteration, and an image above its truth."""
    step = validation.step
    writer.add_scalar("loss/validation", validation.loss, step)
    for name, values in network.learned_numbers().items():
        for iteration, value in enumerate(values, start=1):
            writer.add_scalar(f"{name}/iteration_{iteration:02}", value, step)
    with evaluating(network):
        image = network(example.study).nan_to_num(0, 0, 0)
    truth = as_imaged(example.study, image).truth
    rows = torch.stack([_planes(each) for each in (image, truth) if each is not None]).cpu()
    bright = rows[-1].amax((1, 2), keepdim=True).numpy()
    sheet = tiled(levels(rows.numpy(), 0, bright).reshape(-1, *rows.shape[2:]), rows.shape[1])
    writer.add_image("validation", heat_palette()[sheet], step, dataformats="HWC")
    writer.flush()


def _planes(series: Tensor) -> Tensor:
    planes = series[:, series.shape[1] // 2] if series.ndim == 4 else series
    return planes[:: math.ceil(len(planes) / _MOST_FRAMES)]
