"""Series of volumes, made small enough for a page. viewer/stack.js unpacks them.

A value is `s * |s|` with `s = (level - zero) * step`. Levels that are even in the square root keep
faint tissue apart beside a hot lesion. Each frame is compressed alone, so that a browser can show
the first without unpacking the rest.
"""

import math
import zlib
from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch

from torchrecon.io.arrays.hdf5 import as_numpy

# Of all the images of one viewer: compressed in the page, and unpacked in the browser.
_MOST_BYTES, _MOST_VOXELS = 12e6, 64e6
_MOST_FINE_VOXELS = 1e6
# By the bytes of a level: a few wild voxels must not use the levels up.
_TIMES_THE_BRIGHT = {1: 16, 2: 10_000}
_SAMPLES = 200_000
Blocks = tuple[int, int, int]


@dataclass(frozen=True)
class Packing:
    """What the images of one viewer give up.

    Attributes:
        blocks: How many slices, rows and columns are averaged into one voxel of the page.
        depth: The bytes of a level.
    """

    blocks: Blocks = (1, 1, 1)
    depth: int = 1

    @classmethod
    def of(cls, stacks: Sequence[np.ndarray], voxel_size: Sequence[float]) -> Self:
        """Return the finest packing that fits the page. It coarsens the finest axes first."""
        voxels = sum(stack.size for stack in stacks)
        if voxels <= _MOST_FINE_VOXELS:
            return cls(depth=2)
        excess = max(sum(map(_expected_bytes, stacks)) / _MOST_BYTES, voxels / _MOST_VOXELS)
        (slices, rows, cols), deep, wide = stacks[0].shape[1:], 1, 1
        while deep * wide**2 < excess and (deep < slices or wide < min(rows, cols)):
            is_finer = deep * voxel_size[0] <= wide * voxel_size[1] or wide >= min(rows, cols)
            deep, wide = (deep + 1, wide) if is_finer and deep < slices else (deep, wide + 1)
        return cls((deep, wide, wide))

    def shape(self, whole: Sequence[int]) -> list[int]:
        """Return the shape on the page of `(slices, rows, cols)`."""
        return [math.ceil(size / block) for size, block in zip(whole, self.blocks, strict=True)]

    def image(self, stack: np.ndarray, top: float | None = None) -> dict[str, Any]:
        """Return each frame as text, and what turns its levels back into values.

        `top` is that of the colour scale, in place of each frame's `brightness`.
        """
        frames = [_quantised(averaged(frame, self.blocks), self.depth, top) for frame in stack]
        return {
            "depth": self.depth,
            "scales": [scale for _, scale in frames],
            "texts": [b64encode(packed).decode() for packed, _ in frames],
        }

    def labels(self, stack: np.ndarray) -> dict[str, Any]:
        """Return a region map, whose levels are the labels. A block has that of its first voxel."""
        deep, high, wide = self.blocks
        picked = finite(stack[:, ::deep, ::high, ::wide], stack.dtype).clip(0, None)
        depth = next((each for each in (1, 2) if picked.max() < 256**each), 4)
        frames = (zlib.compress(frame.astype(f"<u{depth}").tobytes(), 1) for frame in picked)
        return {"depth": depth, "scales": None, "texts": [b64encode(f).decode() for f in frames]}


def as_stack(image: Any) -> np.ndarray:
    """Return an image as `(frames, slices, rows, cols)`, without a copy if it can be."""
    array = as_numpy(image)
    return array.reshape((1,) * (4 - array.ndim) + array.shape)


def finite(values: np.ndarray, dtype: Any = np.float32) -> np.ndarray:
    """Return a copy with 0 for whatever is no finite number."""
    with np.errstate(over="ignore"):
        copy = values.astype(dtype, order="C")
    copy[~np.isfinite(copy)] = 0
    return copy


def averaged(volume: np.ndarray, blocks: Blocks) -> np.ndarray:
    """Return the finite mean of each block of `(slices, rows, cols)`, as a new array."""
    values = finite(volume)
    if blocks == (1, 1, 1):
        return values
    sizes = [min(block, size) for block, size in zip(blocks, volume.shape, strict=True)]
    pooled = torch.nn.functional.avg_pool3d(torch.from_numpy(values)[None], sizes, ceil_mode=True)
    return pooled[0].numpy()


def brightness(values: np.ndarray) -> float:
    """Return the top of a colour scale: the size that nearly all voxels stay below."""
    # A lesion is a smaller share of a volume than of a slice.
    flat, percent = values.reshape(-1), 99.99 if values.squeeze().ndim > 2 else 99.9
    if flat.size > _SAMPLES:
        flat = flat[np.random.default_rng(0).integers(flat.size, size=_SAMPLES)]
    return float(np.percentile(np.abs(flat), percent)) or float(max(values.max(), -values.min()))


def _quantised(
    values: np.ndarray, depth: int, top: float | None = None
) -> tuple[bytes, dict[str, Any]]:
    """Return a frame's compressed levels, and its scale. `values` is used up."""
    bright, least, most = top or brightness(values), float(values.min()), float(values.max())
    reach, last = _TIMES_THE_BRIGHT[depth] * bright, 256**depth - 1
    below, above = (math.sqrt(min(max(each, 0), reach)) for each in (-least, most))
    # One level is spare, so that 0 can have a level of its own.
    step = (below + above) / (last - 1) or 1.0
    zero = math.ceil(below / step)
    levels = np.abs(values)
    np.copysign(np.sqrt(levels, out=levels), values, out=levels)
    levels /= step
    levels += zero + 0.5
    whole = levels.clip(0, last, out=levels).astype(f"<u{depth}")
    # Noise has no repeats to look for, and this is several times as quick as looking.
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE if depth == 1 else zlib.Z_DEFAULT_STRATEGY)
    scale = {"zero": zero, "step": step, "bright": bright, "least": least, "most": most}
    return packer.compress(whole.data) + packer.flush(), scale


def _expected_bytes(stack: np.ndarray) -> float:
    """Return about how large a stack is when compressed, from a few of its slices."""
    frames, slices = (math.ceil(size / 4) for size in stack.shape[:2])
    some = stack[frames // 2 :: frames, slices // 2 :: slices]
    return sum(len(_quantised(finite(each), 1)[0]) for each in some) * stack.size / some.size
