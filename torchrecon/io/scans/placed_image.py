"""An image file's voxels in the scanner of the scan that it came with."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from nibabel import affines, orientations

from torchrecon.io.position import centre_of, scanner_to_patient
from torchrecon.io.volume import OUR_AXES, Volume

_SAME_SIZE = 0.005
_REVERSED = np.eye(4)[[2, 1, 0, 3]]


@dataclass(frozen=True, eq=False)
class PlacedImage:
    """An image whose axes run as nearly along the scanner's as turning and flipping can make them.

    Attributes:
        series: `(frames, slices, rows, cols)`.
        affine: From `(col, row, slice)` to the scanner's `(x, y, z)`.
        source: The image as it was read.
    """

    series: np.ndarray
    affine: np.ndarray
    source: Volume

    @classmethod
    def of(cls, volume: Volume, scan: Mapping[str, Any]) -> Self:
        """Place an image by its affine. One that has none is centred on the scanner's origin."""
        to_patient, affine = scanner_to_patient(scan), volume.grid_affine
        if volume.affine is None or volume.space == "gantry":
            to_patient[:3, 3] = 0
            if volume.as_stored or _runs_as_lps(volume):  # its axes are the scanner's own
                to_patient[:3, :3] = np.sign(affine[:3, :3])
        affine = np.linalg.inv(to_patient) @ affine
        turn, voxels = orientations.io_orientation(affine), volume.series.T
        affine = affine @ orientations.inv_ornt_aff(turn, voxels.shape[:3])
        return cls(orientations.apply_orientation(voxels, turn).T, affine, volume)

    @property
    def shape(self) -> tuple[int, ...]:
        """`(slices, rows, cols)`."""
        return self.series.shape[1:]

    @property
    def voxel_size(self) -> np.ndarray:
        """The spacing of slices, rows and columns."""
        return affines.voxel_sizes(self.affine)[::-1]

    @property
    def centre(self) -> np.ndarray:
        """The image's middle in the scanner."""
        return centre_of(self.affine, self.shape)

    @property
    def in_patient(self) -> bool:
        """Whether the file places the image in the patient, and not in the gantry or nowhere."""
        return self.source.affine is not None and self.source.space != "gantry"

    def has_grid(self, shape: Sequence[int], voxel_size: Sequence[float]) -> bool:
        """Tell whether the image has these voxels. A single slice may have any thickness."""
        axes = slice(self.shape[0] == 1, None)
        sizes = zip(self.voxel_size[axes], voxel_size[axes], strict=True)
        return self.shape == tuple(shape) and all(is_same_size(*pair) for pair in sizes)

    def without_end(self) -> Self:
        """Return a single slice as one that holds all along the scanner's axis."""
        affine = self.affine.copy()
        affine[2], affine[:2, 2] = (0, 0, 1e6, 0), 0
        return replace(self, affine=affine)

    def indices_of(self, grid: np.ndarray) -> np.ndarray:
        """Return the affine from a grid's `(slice, row, col)` to this image's."""
        return _REVERSED @ np.linalg.inv(self.affine) @ grid @ _REVERSED


def is_same_size(first: float, second: float) -> bool:
    """Tell whether two lengths differ by no more than a header rounds them."""
    return abs(first / second - 1) <= _SAME_SIZE


def _runs_as_lps(volume: Volume) -> bool:
    """Tell whether the file did not say how the patient lay, for a gantry's axes are never LPS."""
    affine = volume.affine
    return affine is None or np.array_equal(orientations.io_orientation(affine), OUR_AXES)
