"""How any image-to-image module or function is called on a series."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchrecon.errors import InputError
from torchrecon.regularizers.tubes import series_shape

Denoiser = Callable[..., Any]

# From `(frames, slices, rows, cols)` to a batch of images with one channel.
LAYOUTS: dict[str, Callable[[Tensor], Tensor]] = {
    "planes": lambda series: series.flatten(0, 1)[:, None],
    "volumes": lambda series: series[:, None],
    "series": lambda series: series.transpose(0, 1)[:, None],
}
# Without gradients, a module is given about this many voxels a call: its channels multiply them.
_VOXELS_AT_ONCE = 2**21


def denoise(
    denoiser: Denoiser, layout: str, images: Sequence[Tensor], sigmas: Sequence[Tensor]
) -> list[Tensor]:
    """Return `denoiser(x)`, or `denoiser(x, sigma)` if it takes that, of each series.

    A `sigma` is `(frames, 1, ...)`. Series of one size go through the denoiser together.
    """
    inputs = []
    for image, sigma in zip(images, sigmas, strict=True):
        series = image.reshape(series_shape(image))
        of_planes = sigma.reshape(-1, 1, 1, 1).expand(*series.shape[:2], 1, 1)
        of_batch = of_planes[:, :1] if layout == "volumes" else of_planes
        inputs.append((LAYOUTS[layout](series), LAYOUTS[layout](of_batch)))
    outputs = in_batches(partial(_in_pieces, denoiser, layout), inputs)
    return [
        (output.transpose(0, 2) if layout == "series" else output).reshape(image.shape)
        for output, image in zip(outputs, images, strict=True)
    ]


def in_batches(
    function: Callable[..., Tensor], inputs: Sequence[tuple[Tensor, ...]], axis: int = 0
) -> list[Tensor]:
    """Return `function(*each)` of all inputs. Those that fit are joined along `axis` for a call."""
    groups: dict[Any, list[int]] = {}
    for index, (first, *_) in enumerate(inputs):
        kind = first.shape[:axis], first.shape[axis + 1 :], first.dtype, first.device
        groups.setdefault(kind, []).append(index)
    outputs: dict[int, Tensor] = {}
    for members in groups.values():
        columns = zip(*(inputs[index] for index in members), strict=True)
        joined = [torch.cat(each, axis) if len(each) > 1 else each[0] for each in columns]
        sizes = [inputs[index][0].shape[axis] for index in members]
        outputs |= zip(members, function(*joined).split(sizes, axis), strict=True)
    return [outputs[index] for index in range(len(inputs))]


def needed_arguments(denoiser: Denoiser) -> int:
    """Return how many arguments a module or function must be given by position."""
    parameters = _parameters(denoiser).values()
    by_position = (each for each in parameters if each.kind < each.VAR_POSITIONAL)
    return max(sum(each.default is each.empty for each in by_position), 1)


def takes_sigma(denoiser: Denoiser) -> bool:
    """Tell whether it needs a second argument, or has one that is called `sigma`."""
    return needed_arguments(denoiser) == 2 or "sigma" in _parameters(denoiser)


def _parameters(denoiser: Denoiser) -> dict[str, inspect.Parameter]:
    function = denoiser.forward if isinstance(denoiser, nn.Module) else denoiser
    try:
        return dict(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # it is compiled, and does not tell
        return {}


def _in_pieces(denoiser: Denoiser, layout: str, images: Tensor, sigma: Tensor) -> Tensor:
    count = max(_VOXELS_AT_ONCE // images[0].numel(), 1)
    if torch.is_grad_enabled() or count >= len(images):
        return _called(denoiser, layout, images, sigma)
    pieces = zip(images.split(count), sigma.split(count), strict=True)
    return torch.cat([_called(denoiser, layout, *piece) for piece in pieces])


def _called(denoiser: Denoiser, layout: str, images: Tensor, sigma: Tensor) -> Tensor:
    weights = denoiser.parameters() if isinstance(denoiser, nn.Module) else ()
    dtype = next((each.dtype for each in weights if each.is_floating_point()), images.dtype)
    # A copy, since the solver still needs the image and a denoiser may work in place.
    x = images.to(dtype, copy=True, memory_format=torch.contiguous_format)
    name = getattr(denoiser, "__name__", type(denoiser).__name__)
    call = f"{name} is given {tuple(x.shape)}: the {layout}, with one channel"
    try:
        if needed_arguments(denoiser) == 2:
            output = denoiser(x, sigma.to(dtype))
        elif takes_sigma(denoiser):
            output = denoiser(x, sigma=sigma.to(dtype))
        else:
            output = denoiser(x)
    except RuntimeError as error:
        error.add_note(f"{call}. The layouts are {', '.join(LAYOUTS)}.")
        raise
    shape = getattr(output, "shape", None)
    if shape is None or tuple(shape) != x.shape:
        given = f"a {type(output).__name__}" if shape is None else tuple(shape)
        raise InputError(f"{call}. It must return the same shape, not {given}.")
    return torch.as_tensor(output).to(images)
