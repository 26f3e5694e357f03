"""An image as the readers give it and the writers take it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchrecon.errors import InputError, check_positive


@dataclass(frozen=True, eq=False)
class Volume:
    """An image in the project's axes, with its file's scaling already applied.

    Where a file says how the patient lies, columns run to the patient's left, rows to the back
    and slices to the head, as in DICOM.

    Attributes:
        data: `(slices, rows, cols)` or `(frames, slices, rows, cols)`.
        voxel_size: The spacing of slices, rows and columns, in mm.
        frame_start, frame_duration: One a frame, in s, where they are known.
        units: The unit of the values, such as `Bq/mL`, where it is known.
        affine: From the source file's voxel indices to RAS+ mm. A NIfTI written from this volume
            has that voxel order and place again. Without it, the grid is centred on the origin.
        notices: What was assumed in reading, in sentences.
    """

    data: np.ndarray
    voxel_size: tuple[float, float, float]
    frame_start: np.ndarray | None = None
    frame_duration: np.ndarray | None = None
    units: str | None = None
    affine: np.ndarray | None = None
    notices: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.data.ndim not in (3, 4) or len(self.voxel_size) != 3:
            raise InputError(
                "An image must be ([frames,] slices, rows, cols) with three voxel sizes, not "
                f"{self.data.shape} with {self.voxel_size}."
            )
        sizes = tuple(check_positive("The voxel size", float(size)) for size in self.voxel_size)
        object.__setattr__(self, "voxel_size", sizes)
        for name in ("frame_start", "frame_duration"):
            times = getattr(self, name)
            if times is not None and len(times) != len(self.series):
                raise InputError(
                    f"The image has {len(self.series)} frames, but {name} has {len(times)} values."
                )

    @property
    def series(self) -> np.ndarray:
        """The data, always with a frame axis: `(frames, slices, rows, cols)`."""
        return self.data if self.data.ndim == 4 else self.data[None]

    def pixel_size(self) -> float:
        """Return the spacing within a slice, which must be the same both ways."""
        _, height, width = self.voxel_size
        if abs(height / width - 1) > 1e-3:
            raise InputError(
                f"The image has pixels of {height:g} x {width:g} mm. Resample it to square pixels."
            )
        return width

    def with_map(self, values: Any, units: str | None = None) -> Volume:
        """Return other values on the same grid and without frame times, such as a parameter map."""
        data = np.asarray(values).reshape(-1, *self.data.shape[-3:])
        data = data[0] if len(data) == 1 else data
        return replace(self, data=data, units=units, frame_start=None, frame_duration=None)
