"""The network applied to a whole scan: one group of components, and one block, at a time."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrecon.kernels.heap import release_freed_memory
from torchrecon.physics.models.body import occupied_box
from torchrecon.solvers.learned.evidence import MAPS, Evidence, Reading

Corrector = Callable[[Tensor, Tensor], Tensor]
"""Called as `Network` is."""

# A block of this many voxels takes about 0.5 GB.
_MOST_VOXELS = 600_000
# In voxels. The network reaches further, but what lies beyond hardly counts.
_OVERLAP = 16
_AIR_MARGIN = 4
# Each iteration averages over two mirror images, in which the network's own errors differ.
_MIRRORS = ((), (0, 1, 2)), ((1,), (0, 2)), ((2,), (0, 1)), ((0,), (1, 2))


def corrected(network: Corrector, evidence: Evidence, iteration: int) -> Tensor:
    """Return the components after the network's correction."""
    box = box_of(evidence)
    parts: list[Tensor] = []
    for group in evidence.subspace.groups():
        change = correction(network, evidence.read(group, iteration), box, iteration)
        parts.append(change[1 if parts else 0 : len(group)])
        release_freed_memory(MAPS * evidence.exposure.nbytes)
    return evidence.iterates[0] + torch.cat(parts)


def correction(
    network: Corrector, reading: Reading, box: tuple[slice, ...], iteration: int
) -> Tensor:
    """Return what the network adds to each component of a group. It is 0 outside the box."""
    maps, mirrors = reading.maps[box], _MIRRORS[iteration % len(_MIRRORS)]
    outputs = [_in_blocks(network, maps.flip(axes), reading.figures).flip(axes) for axes in mirrors]
    output = torch.stack(outputs).mean(0)
    sides = zip(box[::-1], reading.unit.shape[::-1], strict=True)
    margins = [margin for part, size in sides for margin in (part.start, size - part.stop)]
    return pad(output.movedim(-1, 0), margins) * reading.unit


def box_of(evidence: Evidence) -> tuple[slice, ...]:
    """Return the part of the image that goes through the network."""
    return occupied_box(evidence.exposure > 0, _AIR_MARGIN)


def _in_blocks(network: Corrector, maps: Tensor, figures: Tensor) -> Tensor:
    """Halve the longest axis until a block is small enough."""
    shape = maps.shape[:3]
    if math.prod(shape) <= _MOST_VOXELS or max(shape) <= 4 * _OVERLAP:
        return network(maps[None], figures[None])[0]
    axis, size = shape.index(max(shape)), max(shape)
    cut = size // 8 * 4  # so that both halves keep the whole's coarse grid
    low = _in_blocks(network, maps.narrow(axis, 0, cut + _OVERLAP), figures)
    high = _in_blocks(network, maps.narrow(axis, cut - _OVERLAP, size - cut + _OVERLAP), figures)
    return torch.cat([low.narrow(axis, 0, cut), high.narrow(axis, _OVERLAP, size - cut)], axis)
