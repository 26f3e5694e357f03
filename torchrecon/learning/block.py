"""A small space-time convolutional block that knows no unit, image size or frame count."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import relu

from torchrecon.errors import InputError, check_count
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.physics.models.scales import frame_sum
from torchrecon.regularizers.denoising import in_batches

_INPUTS = 8
_MOST_CHANNELS, _MOST_LAYERS = 256, 32
# The reach in frames of the running means that the block is shown.
_TIME_SCALES = (1.0, 3.0, math.inf)
# A voxel keeps this share at least, since EM never brings one back from 0.
LEAST_KEPT = 0.1


class SpaceTimeBlock(nn.Module):
    """`x + level * CNN(x / level, ...)`, where `level` is each frame's typical activity.

    Beside the image, the CNN sees its last change, the composite image, three running means over
    time that favour the less noisy frames, each frame's signal-to-noise ratio and how far the
    network has come. Slices are treated one by one. Untrained, the block changes nothing.

    Args:
        channels: Of the hidden layers; even.
        layers: The 3x3 convolutions. One over three frames follows the first.
        seed: Of the starting weights.
    """

    def __init__(self, channels: int = 16, layers: int = 3, seed: int = 0) -> None:
        super().__init__()
        if check_count("channels", channels, 2) % 2 or channels > _MOST_CHANNELS:
            raise InputError(f"channels must be even and at most {_MOST_CHANNELS}: {channels}.")
        if check_count("layers", layers) > _MOST_LAYERS:
            raise InputError(f"layers must be at most {_MOST_LAYERS}, not {layers}.")
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(check_count("seed", seed, 0))
            self.first = nn.Conv2d(_INPUTS, channels, 3, padding=1)
            self.in_time = nn.Conv2d(channels, channels, (3, 1))
            self.in_space = nn.ModuleList(
                nn.Conv2d(channels, channels, 3, padding="same", dilation=1 + layer % 2)
                for layer in range(layers - 1)
            )
            self.last = nn.Linear(channels, 1, bias=False)
        self._start_as_twins()

    def forward(
        self, image: Tensor, before: Tensor, model: PoissonModel, progress: float
    ) -> Tensor:
        """Return the improved image. `before` is the one before the solver's step."""
        return self.of_scans([image], [before], [model], progress)[0]

    def of_scans(
        self,
        images: Sequence[Tensor],
        befores: Sequence[Tensor],
        models: Sequence[PoissonModel],
        progress: float,
    ) -> list[Tensor]:
        """Return each scan's improved image. Scans of one size are convolved together."""
        levels = [typical_activity(model) for model in models]
        scans = zip(images, befores, models, levels, strict=True)
        inputs = [(_inputs(*scan, progress).unflatten(0, (len(scan[0]), -1)),) for scan in scans]
        outputs = zip(levels, in_batches(self._of_slices, inputs, axis=1), images, strict=True)
        changes = (level * y.reshape(x.shape).to(x.dtype) for level, y, x in outputs)
        return list(map(kept_positive, images, changes, models))

    def _of_slices(self, inputs: Tensor) -> Tensor:
        planes = inputs.flatten(0, 1).to(self.last.weight.dtype, memory_format=torch.channels_last)
        return self._convolve(planes, len(inputs)).unflatten(0, inputs.shape[:2])

    def _convolve(self, inputs: Tensor, frames: int) -> Tensor:
        # Channels stay last in memory: that is several times as fast, and time becomes a view.
        hidden = relu(self.first(inputs), inplace=True).permute(0, 2, 3, 1)
        tubes = hidden.reshape(frames, -1, hidden.shape[-1])
        order = torch.arange(-1, frames + 1, device=tubes.device).clamp(0, frames - 1)
        padded = tubes.index_select(0, order)
        mixed = relu(self.in_time(padded[None].permute(0, 3, 1, 2)), inplace=True)
        hidden = (hidden + mixed.permute(0, 2, 3, 1).reshape(hidden.shape)).permute(0, 3, 1, 2)
        for layer in self.in_space:
            hidden = hidden + relu(layer(hidden), inplace=True)
        return self.last(hidden.permute(0, 2, 3, 1))

    @torch.no_grad()
    def _start_as_twins(self) -> None:
        """Make two equal halves whose outputs cancel.

        A last layer of zeros would also change nothing, but would leave the others no gradient.
        """
        half = self.last.in_features // 2
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d) and layer.bias is not None:
                layer.bias[half:] = layer.bias[:half]
                if layer is not self.first:
                    layer.weight[:half, half:] = 0
                shift = 0 if layer is self.first else half
                layer.weight[half:] = layer.weight[:half].roll(shift, 1)
        self.last.weight[:, :half] *= 0.3
        self.last.weight[:, half:] = -self.last.weight[:, :half]


def typical_activity(model: PoissonModel) -> Tensor:
    """Return the activity-weighted mean of each frame of the composite image."""
    composite = model.composite_image()
    return safe_ratio(frame_sum(composite.square()), frame_sum(composite))


def kept_positive(image: Tensor, change: Tensor, model: PoissonModel) -> Tensor:
    """Return `image + change` where the scanner sees, but never far below the image."""
    changed = image + change * (model.sensitivity > 0)
    return torch.maximum(changed, torch.minimum(image, LEAST_KEPT * image))


def _inputs(
    image: Tensor, before: Tensor, model: PoissonModel, level: Tensor, progress: float
) -> Tensor:
    """Return `(frames * slices, 8, rows, cols)`, all without unit and of the order of 1."""
    per_level, clarity = safe_ratio(1, level), level * model.noise_scale()
    relative = per_level * image
    means = torch.tensordot(_running_means(clarity.flatten()), relative, dims=1)
    planes = (
        relative,
        3 * per_level * (image - before),
        3 * (per_level * model.composite_image() - relative),
        *(3 * (means - relative)),
        (1 + clarity).rsqrt().expand_as(image),
        image.new_full((), progress - 0.5).expand_as(image),
    )
    return torch.stack(planes, -1).flatten(0, -4).permute(0, 3, 1, 2)


def _running_means(clarity: Tensor) -> Tensor:
    """Return `(scales, frames, frames)`: Gaussian windows times each frame's precision."""
    frame = torch.arange(len(clarity), dtype=clarity.dtype, device=clarity.device)
    lag = torch.stack([(frame[:, None] - frame) / scale for scale in _TIME_SCALES])
    weights = (-lag.square() / 2).exp() * (lag.abs() < 4) * clarity.square()
    return safe_ratio(weights, weights.sum(-1, keepdim=True), smallest=1e-12)
