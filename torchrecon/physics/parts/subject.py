"""What is known of the subject beside the counts."""

from dataclasses import InitVar, dataclass

from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.geometry.motion import Motion
from torchrecon.geometry.patient import as_position
from torchrecon.physics.conversion import as_labels, as_tensor, as_vector, on_grid
from torchrecon.physics.parts.base import Data, Geometry, Part
from torchrecon.physics.parts.movement import motion_findings
from torchrecon.physics.parts.timing import Timing


@dataclass(eq=False, repr=False, kw_only=True)
class Subject(Part):
    """Blood samples, regions, anatomy and truth, the unit of activity, and the patient's poses."""

    blood_time: Tensor | None = None
    plasma: Tensor | None = None
    blood: Tensor | None = None
    labels: Tensor | None = None
    anatomy: Tensor | None = None
    truth: Tensor | None = None
    units: str | None = None
    patient_origin: Tensor | None = None
    frame_of_reference: str | None = None
    patient_position: str | None = None
    motion: Motion | None = None
    data: InitVar[Data]
    geometry: InitVar[Geometry]
    timing: InitVar[Timing]

    def __post_init__(self, data: Data, geometry: Geometry, timing: Timing) -> None:
        grid = geometry.grid_shape
        if self.truth is not None:
            series = len(timing.frame_start), *grid
            self.truth = on_grid("truth", as_tensor("truth", self.truth, data.like), [series])
        if self.labels is not None:
            self.labels = on_grid("labels", as_labels("labels", self.labels, data.like), [grid])
        if self.anatomy is not None:
            self.anatomy = on_grid("anatomy", as_tensor("anatomy", self.anatomy, data.like), [grid])
        if self.patient_origin is not None:
            self.patient_origin = as_vector("patient_origin", self.patient_origin, 3, "of x, y, z")
        if self.patient_position is not None:
            self.patient_position = as_position(self.patient_position)
        if self.motion is not None:
            self.findings += motion_findings(self.motion, timing, geometry)
        self._check_blood()

    def _check_blood(self) -> None:
        curves = [name for name in ("plasma", "blood") if getattr(self, name) is not None]
        if self.blood_time is None:
            if curves:
                raise InputError(f"{curves[0]} needs blood_time: the time of each sample, in s.")
            return
        self.blood_time = as_vector("blood_time", self.blood_time)
        for name in curves:
            samples = as_vector(name, getattr(self, name), len(self.blood_time), "blood_time")
            setattr(self, name, samples)
