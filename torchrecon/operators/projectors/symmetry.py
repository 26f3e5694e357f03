"""Fold a set of parallel rays by the symmetries of the pixel grid.

A ray through a mirrored image is the mirrored ray through the image. So one ray of each family
is stored, and the mirrored images ride along as extra columns of the product. That makes the
matrix up to 8 times smaller and the product wider, which is what makes it fast.
"""

import math
from dataclasses import dataclass

import numpy as np

# A symmetry is (swap the axes, sign of x, sign of y).
_Symmetry = tuple[bool, int, int]
_IDENTITY: list[_Symmetry] = [(False, 1, 1)]
_HALF_TURN = [*_IDENTITY, (False, -1, -1)]
_MIRRORS = [*_HALF_TURN, (False, -1, 1), (False, 1, -1)]
_QUARTER_TURNS = [*_HALF_TURN, (True, -1, 1), (True, 1, -1)]
_SQUARE = [*_MIRRORS, *((True, x, y) for _, x, y in _MIRRORS)]

# Rays this close are one ray: wide enough for angles and positions that were saved as float32.
_ANGLE_TOLERANCE = 1e-6
_OFFSET_TOLERANCE = 5e-5

_TILE = 8


@dataclass(frozen=True)
class FoldedRays:
    """The stored rays, in an order that keeps neighbours together, and how to unfold them."""

    angles: np.ndarray
    offsets: np.ndarray
    pixels: np.ndarray
    """`(rows, cols, copies)`: the flat index of the pixel that each mirrored copy shows there."""
    sources: np.ndarray
    """`(views * bins,)`: for each wanted ray, `stored ray * copies + copy`."""


def fold_rays(angles: np.ndarray, offsets: np.ndarray, shape: tuple[int, int]) -> FoldedRays:
    """Fold `views x bins` rays by the group of symmetries that makes the product cheapest."""
    groups = [_IDENTITY, _HALF_TURN, _MIRRORS]
    if shape[0] == shape[1]:
        groups += [_QUARTER_TURNS, _SQUARE]
    foldings = (_fold(angles, offsets, shape, group) for group in groups)
    # Reading a stored entry costs about as much as using it on one more copy.
    return min(foldings, key=lambda rays: len(rays.angles) * (rays.pixels.shape[-1] + 1))


def tile_order(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Return the order that visits grid points tile by tile, so that they share cache lines."""
    return np.lexsort((cols, rows, cols // _TILE, rows // _TILE))


def _fold(
    angles: np.ndarray, offsets: np.ndarray, shape: tuple[int, int], group: list[_Symmetry]
) -> FoldedRays:
    turned = np.stack([_turn(angles, symmetry) for symmetry in group])
    half_turns = np.floor(turned / math.pi + _ANGLE_TOLERANCE)
    view_angles, view = _merge(turned - half_turns * math.pi, _ANGLE_TOLERANCE)
    bin_offsets, signed_bin = _merge(np.stack([offsets, -offsets]), _OFFSET_TOLERANCE)

    # Half a turn later a view sees the same lines, with its offsets reversed.
    rays = view[..., None] * len(bin_offsets) + signed_bin[half_turns.astype(int) % 2]
    stored, stored_ray = np.unique(rays.min(axis=0), return_inverse=True)
    stored_view, stored_bin = np.divmod(stored, len(bin_offsets))
    order = tile_order(stored_view, stored_bin)
    sources = np.argsort(order)[stored_ray.ravel()] * len(group) + rays.argmin(axis=0).ravel()

    pixels = np.arange(math.prod(shape)).reshape(shape)
    copies = [(pixels.T if swap else pixels)[::y, ::x] for swap, x, y in group]
    return FoldedRays(
        view_angles[stored_view[order]],
        bin_offsets[stored_bin[order]],
        np.stack(copies, axis=-1),
        sources,
    )


def _turn(angles: np.ndarray, symmetry: _Symmetry) -> np.ndarray:
    """Return the angles at which the mirrored image gives the views of the image itself."""
    swap, x_sign, y_sign = symmetry
    x, y = np.cos(angles), -np.sin(angles)
    x, y = (y, x) if swap else (x, y)
    return np.arctan2(-y_sign * y, x_sign * x)


def _merge(values: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct values, ascending, and for each value its place among them."""
    ascending = np.sort(values, axis=None)
    distinct = ascending[np.diff(ascending, prepend=-np.inf) > tolerance]
    return distinct, np.searchsorted(distinct, values, side="right") - 1
