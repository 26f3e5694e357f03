"""An image as DICOM orders it: transverse slices from the feet to the head."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from torchrecon.io.images.axes import oriented_volume
from torchrecon.io.position import LPS_TO_RAS
from torchrecon.io.volume import Volume


@dataclass(frozen=True)
class Stack:
    """The slices of a series, with their places in LPS mm and their times in s.

    Attributes:
        values: `(frames, slices, rows, cols)`.
        spacing: Of slices, rows and columns.
        cosines: `(2, 3)`: the directions along a row and along a column.
        positions: `(slices, 3)`: the centre of each slice's first pixel.
        start, duration: Of each frame.
        reference: The series' time: that to which decay is corrected, or else the first start.
    """

    values: np.ndarray
    spacing: tuple[float, float, float]
    cosines: np.ndarray
    positions: np.ndarray
    start: np.ndarray
    duration: np.ndarray
    reference: float

    @classmethod
    def of(cls, volume: Volume, factor: float) -> Self:
        """Return a volume's values times `factor`, at the places that its NIfTI gives them."""
        assert volume.frame_start is not None and volume.frame_duration is not None
        reference = volume.decay.reference
        turned = oriented_volume(volume.series.T, volume.grid_affine, [])
        *steps, origin = (turned.grid_affine[:3] * LPS_TO_RAS[:, None]).T
        return cls(
            turned.data if factor == 1 else turned.data * factor,
            turned.voxel_size,
            np.array([step / np.linalg.norm(step) for step in steps[:2]]),
            origin + np.outer(np.arange(turned.data.shape[1]), steps[2]),
            volume.frame_start,
            volume.frame_duration,
            float(volume.frame_start[0]) if reference is None else reference,
        )

    @property
    def peaks(self) -> np.ndarray:
        """The largest magnitude in each frame and slice."""
        return np.maximum(self.values.max((2, 3)), -self.values.min((2, 3)))

    @cached_property
    def dtype(self) -> type[np.integer]:
        """The integers that store it. They are signed only if they must be, which costs a bit."""
        return np.int16 if self.values.min() < 0 else np.uint16
