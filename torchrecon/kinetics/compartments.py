"""Compartment models, averaged over frames and differentiable in every parameter."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrecon.kernels.devices import moved_like
from torchrecon.kinetics.convolution import Convolution
from torchrecon.kinetics.frames import Frames
from torchrecon.kinetics.input_function import InputFunction
from torchrecon.kinetics.reference import Reference

Value = Tensor | float

# The least gap between the two rates, times the scan's length. It changes a curve by its square.
RATE_GAP = 5e-4


def one_tissue(
    blood: InputFunction, frames: Frames, K1: Value, k2: Value, vB: Value = 0.0
) -> Tensor:
    """Return the frame means of `(1 - vB) K1 (plasma * e^(-k2 t)) + vB whole_blood`.

    `K1` is in mL/cm^3/min and `k2` in 1/min. The parameters broadcast to a shape `(...)`, and
    the result is `(frames, ...)` in the unit of `blood`, with their device and dtype.
    """
    convolve = Convolution(blood, frames)
    like, (influx, rate, volume) = _broadcast(K1, k2, vB)
    tissue = influx[..., None] * convolve(rate)
    return moved_like(_with_blood(tissue, volume, convolve), like)


def two_tissue(
    blood: InputFunction,
    frames: Frames,
    K1: Value,
    k2: Value,
    k3: Value,
    k4: Value = 0.0,
    vB: Value = 0.0,
) -> Tensor:
    """Return the frame means of `(1 - vB) (free + bound) + vB whole_blood`, where

        free' = K1 plasma - (k2 + k3) free + k4 bound,    bound' = k3 free - k4 bound.

    `k4 = 0` is the irreversible model. Shapes and units are those of `one_tissue`.
    """
    convolve = Convolution(blood, frames)
    like, (influx, efflux, binding, release, volume) = _broadcast(K1, k2, k3, k4, vB)
    tissue = two_tissue_curves(convolve, convolve.span, influx, efflux, binding, release)
    return moved_like(_with_blood(tissue, volume, convolve), like)


def reference_tissue(reference: Any, frames: Frames, R1: Value, k2: Value, BPnd: Value) -> Tensor:
    """Return the frame means of the simplified reference tissue model,

        R1 reference + (k2 - R1 k2a) (reference * e^(-k2a t)),    k2a = k2 / (1 + BPnd).

    `reference` has one value a frame, and gets a gradient too. Shapes and units are those of
    `one_tissue`.
    """
    region = Reference(reference, frames)
    like, (delivery, efflux, binding) = _broadcast(R1, k2, BPnd)
    rate = efflux / (1 + binding)
    held = (efflux - delivery * rate)[..., None] * Convolution(region.as_input(), frames)(rate)
    return moved_like((delivery[..., None] * region.curve + held).movedim(-1, 0), like)


def two_tissue_curves(
    convolve: Callable[[Tensor], Tensor],
    span: float,
    K1: Tensor,
    k2: Tensor,
    k3: Tensor,
    k4: Tensor,
) -> Tensor:
    """Return `free + bound`, `(..., frames)`, as a mixture of a slow and a fast exponential.

    The mixture is smooth in the square of the gap between its rates. Adding a trifle to that
    square keeps values and gradients right where they coincide. `span` is the scan's length in min.
    """
    centre, skew = (k2 + k3 + k4) / 2, (k3 + k4 - k2) / 2
    gap = (skew * skew + k2 * k3 + (RATE_GAP / span) ** 2).sqrt()
    slow, fast = convolve(torch.stack([centre - gap, centre + gap]))
    return K1[..., None] * torch.lerp(fast, slow, (1 + skew / gap)[..., None] / 2)


def _broadcast(*values: Value) -> tuple[Tensor, tuple[Tensor, ...]]:
    """Return a tensor with the result's device and dtype, and the values in float64."""
    floats = [each for each in values if isinstance(each, Tensor) and each.is_floating_point()]
    on_cpu = (each.cpu() if isinstance(each, Tensor) else each for each in values)
    exact = [torch.as_tensor(each, dtype=torch.float64) for each in on_cpu]
    return (floats or exact)[0], torch.broadcast_tensors(*exact)


def _with_blood(tissue: Tensor, volume: Tensor, convolve: Convolution) -> Tensor:
    return torch.lerp(tissue, convolve.whole_blood, volume[..., None]).movedim(-1, 0)
