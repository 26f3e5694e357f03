"""Moving tensors between devices."""

from torch import Tensor


def moved_like(tensor: Tensor, like: Tensor) -> Tensor:
    """Return `tensor.to(like)`, with any change of dtype made on the CPU if either is there.

    Apple's GPUs have no float64, not even on the way to the CPU or back in a gradient.
    """
    if tensor.is_cpu:
        return tensor.to(like.dtype).to(like.device)
    return tensor.to(like.device).to(like.dtype)
