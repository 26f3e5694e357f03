"""How a network calls its block: the built-in one, or a module of the user's own."""

from collections.abc import Sequence

from torch import Tensor, nn

from torchrecon.errors import InputError
from torchrecon.learning.block import SpaceTimeBlock, kept_positive, typical_activity
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.regularizers.denoising import denoise, needed_arguments
from torchrecon.regularizers.plug_and_play import relative_noise

_OF_A_WHOLE_BLOCK = 4
_CALLS = "(x), (x, sigma) or (image, before, model, progress)"


def check_block(block: object) -> nn.Module:
    """Return `block` if it is a module with one of the calls that a network makes."""
    if not isinstance(block, nn.Module):
        raise InputError(f"block must be a place such as beside, or an nn.Module, not {block!r}.")
    if (count := needed_arguments(block)) not in (1, 2, _OF_A_WHOLE_BLOCK):
        raise InputError(
            f"The forward of {type(block).__name__} needs {count} arguments, but a block is "
            f"called with {_CALLS}."
        )
    return block


def improved(
    block: nn.Module,
    layout: str,
    images: Sequence[Tensor],
    befores: Sequence[Tensor],
    models: Sequence[PoissonModel],
    progress: float,
) -> list[Tensor]:
    """Return what a block makes of each scan's image. Each is scaled by its own `model`."""
    if type(block) is SpaceTimeBlock and len(images) > 1:
        return block.of_scans(images, befores, models, progress)
    if needed_arguments(block) == _OF_A_WHOLE_BLOCK:
        scans = zip(images, befores, models, strict=True)
        return [_checked(block, block(*scan, progress), scan[0]) for scan in scans]
    levels = [typical_activity(model) for model in models]
    relative = [safe_ratio(image, level) for image, level in zip(images, levels, strict=True)]
    outputs = denoise(block, layout, relative, list(map(relative_noise, models, levels)))
    changes = (level * (y - x) for level, x, y in zip(levels, relative, outputs, strict=True))
    return list(map(kept_positive, images, changes, models))


def _checked(block: nn.Module, output: object, image: Tensor) -> Tensor:
    if not isinstance(output, Tensor) or output.shape != image.shape:
        raise InputError(
            f"{type(block).__name__} must return a tensor of the image's shape, "
            f"{tuple(image.shape)}."
        )
    return output.to(image.dtype)
