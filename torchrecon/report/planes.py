"""The planes of a volume as a radiologist views them, however the patient lay."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from nibabel import aff2axcodes

from torchrecon.geometry.patient import patient_axes
from torchrecon.io import Volume
from torchrecon.physics import Study

# Where the picture's right and its bottom point in the patient.
_VIEWS = {"Transverse": ("L", "P"), "Coronal": ("L", "I"), "Sagittal": ("P", "I")}
_OPPOSITE = dict(zip("LRPASI", "RLAPIS", strict=True))


@dataclass(frozen=True)
class Plane:
    """How a picture is cut from an array `(slices, rows, cols)`.

    Attributes:
        across, down, through: The axes of the array that run to the right, down, and into it.
        backwards: Whether each of the first two is shown from its last index to its first.
        marks: The patient's side at the left, right, top and bottom, as in `RLAP`.
    """

    name: str
    across: int
    down: int
    through: int
    backwards: tuple[bool, bool]
    marks: str

    @classmethod
    def of(cls, name: str, position: str | None) -> Self:
        """Return a named plane for a `patient_position`."""
        axes, (right, bottom) = patient_axes(position)[::-1], _VIEWS[name]
        across, down = (max(axes.find(to), axes.find(_OPPOSITE[to])) for to in (right, bottom))
        backwards = axes[across] != right, axes[down] != bottom
        marks = _OPPOSITE[right] + right + _OPPOSITE[bottom] + bottom
        return cls(name, across, down, 3 - across - down, backwards, marks)

    def slices(self, volume: np.ndarray) -> np.ndarray:
        """Return a view of a volume as its pictures, `(count, height, width)`."""
        across, down = (-1 if each else 1 for each in self.backwards)
        return volume.transpose(self.through, self.down, self.across)[:, ::down, ::across]


def planes_of(shape: tuple[int, ...], position: str | None) -> list[Plane]:
    """Return the three planes of `(..., slices, rows, cols)`, or the one of a single slice."""
    planes = [Plane.of(name, position) for name in _VIEWS]
    return planes if shape[-3] > 1 else [each for each in planes if each.through == 0]


def known_position(study: Study) -> str | None:
    """Return how the patient lay, if the scan says so."""
    # A camera's DICOM file that places the scan is turned to the patient's axes as it is read.
    is_turned = study.modality == "spect" and study.patient_origin is not None
    return study.patient_position or ("LPS" if is_turned and study.frame_of_reference else None)


def axes_of(volume: Volume) -> str | None:
    """Return where an image's columns, rows and slices point in the patient, if it says so."""
    if volume.affine is None or volume.space == "gantry":
        return None
    axes = "".join(aff2axcodes(volume.grid_affine))
    # The result of a scan that gave only an offset has an affine too, on the axes that are assumed.
    return None if volume.as_stored and axes == "LPS" and not volume.identity else axes
