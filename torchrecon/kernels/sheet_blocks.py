"""Copies between a sinogram, whose sheets lie side by side, and a block, whose planes do.

A block is `(BLOCK, time bins * slots)`. The copies pass through a `(SQUARE, BLOCK)` square.
"""

import numpy as np

from torchrecon.kernels.lane_rows import SQUARE, load_like, transpose_square, zeros
from torchrecon.kernels.lanes import store
from torchrecon.kernels.sheet_runs import inlined, inner

BLOCK = 32


@inner
def write_block(
    sinogram: np.ndarray,
    first: int,
    count: int,
    plane_of_slot: np.ndarray,
    square: np.ndarray,
    block: np.ndarray,
) -> None:
    """Copy a block into `count` sheets of the sinogram, from `first` on."""
    (time_bins, planes, sheets), size = sinogram.shape, block.shape[1]
    for time in range(time_bins):
        for slot in range(0, len(plane_of_slot), SQUARE):
            for k in range(0, BLOCK, SQUARE):
                at = k * size + time * len(plane_of_slot) + slot
                transpose_square(block, at, size, square, k, BLOCK)
            for lane in range(SQUARE):
                plane = plane_of_slot[slot + lane]
                if plane >= 0:
                    _copy(
                        square,
                        lane * BLOCK,
                        sinogram,
                        (time * planes + plane) * sheets + first,
                        count,
                    )


@inner
def read_block(
    sinogram: np.ndarray,
    first: int,
    count: int,
    plane_of_slot: np.ndarray,
    square: np.ndarray,
    block: np.ndarray,
) -> None:
    """Copy those sheets into a block, with zeros in the slots that hold no plane."""
    (time_bins, planes, sheets), size = sinogram.shape, block.shape[1]
    for time in range(time_bins):
        for slot in range(0, len(plane_of_slot), SQUARE):
            for lane in range(SQUARE):
                plane = plane_of_slot[slot + lane]
                if plane >= 0:
                    _copy(
                        sinogram,
                        (time * planes + plane) * sheets + first,
                        square,
                        lane * BLOCK,
                        count,
                    )
                else:
                    store(square, lane * BLOCK, zeros(square, BLOCK))
            for k in range(0, BLOCK, SQUARE):
                at = k * size + time * len(plane_of_slot) + slot
                transpose_square(square, k, BLOCK, block, at, size)


@inlined
def _copy(source: np.ndarray, start: int, target: np.ndarray, to: int, count: int) -> None:
    if count == BLOCK:
        store(target, to, load_like(source, start, zeros(source, BLOCK)))
    else:
        for k in range(count):
            store(target, to + k, load_like(source, start + k, zeros(source, 1)))
