"""What the Triton kernels share: their launch, and linear interpolation in both directions."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.errors import TritonError

from torchrecon.kernels.gpu.choice import CannotLaunch


def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """Run a kernel on the device of its first argument. What it writes to must be contiguous."""
    packed = [each.contiguous() if isinstance(each, Tensor) else each for each in arguments]
    try:
        with torch.cuda.device_of(packed[0]):
            kernel[programs,](*packed, **constants, enable_fp_fusion=True)
    except (TritonError, RuntimeError) as error:
        raise CannotLaunch(str(error)) from error


@triton.jit
def add(places, values, mask):
    """Add to memory that other programs add to."""
    tl.atomic_add(places, values, mask=mask & (values != 0), sem="relaxed")


@triton.jit
def clamp(value, low, high):
    return tl.minimum(tl.maximum(value, low), high)


@triton.jit
def tap(position, size, SIDE: tl.constexpr):
    """Return the lower or upper neighbour of a position, and its weight: 0 outside the range."""
    position = clamp(position, -1, size)
    nearest = tl.floor(position) + SIDE
    inside = (nearest >= 0) & (nearest < size)
    return nearest.to(tl.int32), tl.where(inside, 1 - tl.abs(position - nearest), 0)


# A ray's samples are shared between the two knots that enclose them. Its `count` knots lie
# `stride` apart from `knots` on, and a position is between 0 and `count - 1`.


@triton.jit
def read_between(knots, stride, count, position, mask):
    """Return the linear interpolation of the knots."""
    knot = position.to(tl.int32)
    lower = tl.load(knots + knot.to(tl.int64) * stride, mask, 0)
    upper = tl.load(knots + (knot.to(tl.int64) + 1) * stride, mask & (knot + 1 < count), 0)
    return lower + (position - knot) * (upper - lower)


@triton.jit
def add_between(knots, stride, count, position, mask, value, held, lower, upper):
    """The adjoint of `read_between`. Return the new `held`, `lower` and `upper`.

    The sums for knot `held` and the next stay in registers until the ray leaves them.
    """
    knot = position.to(tl.int32)
    moved, share = knot != held, position - knot
    put_away(knots, stride, count, mask & moved, held, lower, upper)
    lower = tl.where(moved, 0, lower) + (1 - share) * value
    return knot, lower, tl.where(moved, 0, upper) + share * value


@triton.jit
def put_away(knots, stride, count, mask, held, lower, upper):
    """Add the sums of `add_between` to memory."""
    add(knots + held.to(tl.int64) * stride, lower, mask)
    add(knots + (held.to(tl.int64) + 1) * stride, upper, mask & (held + 1 < count))
