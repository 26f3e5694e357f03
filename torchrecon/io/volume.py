"""An image as the readers give it and the writers take it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
from nibabel import affines, orientations

from torchrecon.errors import InputError, check_choice, check_positive
from torchrecon.io.decay import Decay

# Columns, rows and slices, in NIfTI's order of fastest first.
OUR_AXES = orientations.axcodes2ornt("LPS")
SPACES = ("scanner", "aligned", "talairach", "mni", "template", "gantry")


@dataclass(frozen=True, eq=False)
class Volume:
    """An image in the project's axes, with its file's scaling already applied.

    Where a file says how the patient lies, columns run to the patient's left, rows to the back
    and slices to the head, as in DICOM. Interfile images keep the gantry's axes.

    Attributes:
        data: `(slices, rows, cols)` or `(frames, slices, rows, cols)`.
        voxel_size: The spacing of slices, rows and columns, in mm.
        frame_start, frame_duration: One a frame, in s, where they are known. The injection is at
            `decay.injection` on their clock.
        units: The unit of the values, such as `Bq/mL`, where it is known.
        affine: From the source file's voxel indices to RAS+ mm. A NIfTI written from this volume
            has that voxel order and place again. Without it, the grid is centred on the origin.
        notices: What was assumed in reading, in sentences.
        space: Where `affine` leads: to the patient as the `scanner` placed them; to a space that
            is `aligned` to another image, `talairach`, `mni` or a `template`; or to the `gantry`,
            whose middle is the origin.
        as_stored: Whether `data` keeps the voxel order of `affine`, however the patient lies.
        identity: Whose image this is, and how they lay, by DICOM's keywords: `PatientID`,
            `StudyInstanceUID`, `FrameOfReferenceUID`, `PatientPosition` and so on.
        decay: The decay state: `corrected`, `reference`, `half_life` and `injection`.
        slice_start, slice_duration: `(frames, slices)` in s, where the slices were not all
            measured at once. The frame times are then those of the earliest slice.
        gated: Whether the frames are phases of the heartbeat or of breathing, and not times.
        applied: `applied`, `not applied` or `unknown` for the corrections that the file mentions,
            under the names of `Study.applied`.
        suv_factor: For values in SUV, the Bq/mL at the injection that an SUV of 1 stands for.
        kvp: A CT's tube voltage, in kV.
    """

    data: np.ndarray
    voxel_size: tuple[float, float, float]
    frame_start: np.ndarray | None = None
    frame_duration: np.ndarray | None = None
    units: str | None = None
    affine: np.ndarray | None = None
    notices: tuple[str, ...] = ()
    _: KW_ONLY
    space: str = "scanner"
    as_stored: bool = False
    identity: Mapping[str, str] = field(default_factory=dict)
    decay: Decay = field(default_factory=Decay)
    slice_start: np.ndarray | None = None
    slice_duration: np.ndarray | None = None
    gated: bool = False
    applied: Mapping[str, str] = field(default_factory=dict)
    suv_factor: float | None = None
    kvp: float | None = None

    def __post_init__(self) -> None:
        if self.data.ndim not in (3, 4) or len(self.voxel_size) != 3:
            raise InputError(
                "An image must be ([frames,] slices, rows, cols) with three voxel sizes, not "
                f"{self.data.shape} with {self.voxel_size}."
            )
        sizes = tuple(check_positive("The voxel size", float(size)) for size in self.voxel_size)
        object.__setattr__(self, "voxel_size", sizes)
        check_choice("space", self.space, SPACES)
        for name in ("frame_start", "frame_duration"):
            times = getattr(self, name)
            if times is not None and len(times) != len(self.series):
                raise InputError(
                    f"The image has {len(self.series)} frames, but {name} has {len(times)} values."
                )
        shapes = {getattr(each, "shape", ()) for each in (self.slice_start, self.slice_duration)}
        if shapes not in ({()}, {self.series.shape[:2]}):
            raise InputError(
                f"slice_start and slice_duration must both be {self.series.shape[:2]}: "
                "(frames, slices)."
            )

    @property
    def series(self) -> np.ndarray:
        """The data, always with a frame axis: `(frames, slices, rows, cols)`."""
        return self.data if self.data.ndim == 4 else self.data[None]

    @property
    def grid_affine(self) -> np.ndarray:
        """From `(col, row, slice)` of `data` to RAS+ mm, whatever the order of the file was."""
        shape = np.array(self.data.shape[:-4:-1])
        if self.affine is None:
            return centred_affine(shape, self.voxel_size[::-1])
        if self.as_stored:
            return self.affine
        turn = orientations.ornt_transform(orientations.io_orientation(self.affine), OUR_AXES)
        return self.affine @ orientations.inv_ornt_aff(turn, shape[turn[:, 0].astype(int)])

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
        return Volume(
            data[0] if len(data) == 1 else data,
            self.voxel_size,
            units=units,
            affine=self.affine,
            notices=self.notices,
            space=self.space,
            as_stored=self.as_stored,
            identity=self.identity,
        )

    def at_injection(self) -> Volume:
        """Return the image corrected for decay to the injection, with times that count from it.

        Each slice is corrected by its own times, and SUV becomes Bq/mL where the file gives the
        dose. An image that does not say enough about its decay is refused.
        """
        decay, injection = self.decay, self.decay.injection
        if injection is None or decay.corrected is None:
            raise InputError("The image does not give both its decay state and the injection time.")
        start, duration = self.slice_start, self.slice_duration
        if start is None or duration is None:
            start, duration = self.frame_start, self.frame_duration
        if start is None or duration is None:
            if not decay.corrected:
                raise InputError("The image is not corrected for decay, and has no frame times.")
            start = duration = np.ones(len(self.series))
        factors = decay.factors(start, duration).reshape(len(start), -1, 1, 1)
        factors = factors * (self.suv_factor or 1.0)
        data = self.series * factors.astype(np.result_type(self.data, np.float32))
        return replace(
            self,
            data=data.reshape(self.data.shape),
            units="Bq/mL" if self.suv_factor else self.units,
            suv_factor=None,
            frame_start=None if self.frame_start is None else self.frame_start - injection,
            slice_start=None if self.slice_start is None else self.slice_start - injection,
            decay=replace(decay, corrected=True, reference=0.0, injection=0.0),
            applied={**self.applied, "decay": "applied"},
        )


def centred_affine(shape: Any, spacing: Any, axes: str = "LPS") -> np.ndarray:
    """Return the RAS+ affine of (cols, rows, slices) that run along `axes`, about the origin."""
    steps = np.zeros((3, 3))
    for axis, (direction, sign) in enumerate(orientations.axcodes2ornt(axes)):
        steps[int(direction), axis] = sign * spacing[axis]
    return affines.from_matvec(steps, -steps @ (np.array(shape) - 1) / 2)
