"""A scan as its parts."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import fields
from functools import cached_property
from typing import Any, ClassVar

from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.operators.base import Projector
from torchrecon.operators.cache import Cache
from torchrecon.physics.coincidences.image_grid import ImageGrid
from torchrecon.physics.count_fit import CountFit
from torchrecon.physics.models.binned import EmissionModel
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.physics.parts.base import Data, Geometry, Part
from torchrecon.physics.parts.corrections import Corrections, Status
from torchrecon.physics.parts.subject import Subject
from torchrecon.physics.parts.timing import Timing
from torchrecon.physics.stays import Stays

# What a solver holds of a model that has all its bins at hand.
COPIES_OF_BINS = 12


class Scan(ABC):
    """The checked parts of one scan. A subclass lists their classes in `parts`.

    Attributes:
        tables: What depends on the geometry and attenuation alone. Copies of a study with other
            counts or times share it.
    """

    name: ClassVar[str]
    cure: ClassVar[str]
    """How to make a study one of this kind, for the message about a misplaced field."""
    parts: ClassVar[Mapping[str, type[Part]]]
    """In the order in which they are checked: each may look at those before it."""
    is_volume: ClassVar[bool] = True
    """Whether its slices are measured together, and are not scans of their own."""
    models_motion: ClassVar[bool] = False
    """Whether its `model` follows the `stays`. If not, it refuses a scan with motion."""

    data: Data
    geometry: Geometry
    timing: Timing
    corrections: Corrections
    subject: Subject

    def __init__(self, given: Mapping[str, Any]) -> None:
        known = dict(given)
        if known.get("motion") is not None:
            self.check_movable()
        for name, part in self.parts.items():
            known[name] = self._checked(part, known)
            setattr(self, name, known[name])
        self.tables = Cache()
        self._allow_for_earlier_corrections()

    @classmethod
    def check_movable(cls) -> None:
        """Refuse to correct the motion of a kind of scan whose model cannot."""
        if not cls.models_motion:
            raise InputError(
                f"Motion is corrected in PET only, not for {cls.name}. Leave out study.motion and "
                "corrections.motion."
            )

    @cached_property
    def stays(self) -> Stays | None:
        """The poses of the head in each frame; None if it did not move."""
        motion = self.subject.motion
        return None if motion is None else Stays.of(motion, self.timing, self.grid)

    @property
    def grid(self) -> ImageGrid:
        """The grid of the image, with one slice if it is a plane."""
        geometry = self.geometry
        size = geometry.slice_thickness, geometry.pixel_size, geometry.pixel_size
        return ImageGrid((geometry.slices or 1, *geometry.image_shape), size)

    def refuse_motion(self, what: str) -> None:
        """Refuse what would ignore that the head moved."""
        if self.stays is not None:
            raise InputError(
                f"{what} cannot follow a moving head. Use a Poisson method such as osem or dct on "
                "the scan as it is, or leave the motion out."
            )

    def _allow_for_earlier_corrections(self) -> None:
        done, findings = self.corrections.done_before, self.corrections.findings
        self.timing.came_corrected = "decay" in done
        if "decay" in done and (first := float(self.timing.frame_start[0])):
            findings.append(
                f"The scan's own decay correction is taken to refer to its start, at {first:g} s."
            )
        ours = self.corrections.applied() if done else {}
        if twice := [name for name in done if ours.get(name) is Status.APPLIED]:
            findings.append(
                f"By corrected_for the scan holds its {' and '.join(twice)} already, so the image "
                "is corrected twice. Remove that word, or the field that corrects it again."
            )

    def _checked(self, part: type[Part], known: Mapping[str, Any]) -> Part:
        return part.of(known)

    @staticmethod
    @abstractmethod
    def claims(given: Mapping[str, Any]) -> bool:
        """Tell whether these fields are those of a scan of this kind."""

    @abstractmethod
    def model(self) -> PoissonModel:
        """Return a new model of the counts."""

    @abstractmethod
    def binned_model(self) -> EmissionModel:
        """Return a new model that has all the bins at hand."""

    @abstractmethod
    def count_fit(self, model: Any, image: Tensor) -> CountFit:
        """Compare the counts with those that this scan's `model` expects of an image."""

    @abstractmethod
    def memory(self, *, binned: bool = False) -> float:
        """Return the bytes that the data and their `model`, or `binned_model`, take in a run."""

    def kept_subsets(self, count: int) -> int:
        """Return how many of `count` subsets keep images of their own."""
        return min(count, self.data.like.shape[-2])

    @classmethod
    def field_names(cls) -> set[str]:
        """Return the fields that a scan of this kind can have."""
        return {each.name for part in cls.parts.values() for each in fields(part) if each.init}

    def fields(self) -> dict[str, Any]:
        """Return the checked fields of all the parts."""
        parts = (getattr(self, name).fields() for name in self.parts)
        return {name: value for part in parts for name, value in part.items()}

    @property
    def notices(self) -> list[str]:
        """What the parts assumed, and then what they found."""
        assumed = [notice for name in self.parts for notice in getattr(self, name).notices]
        return assumed + self._findings

    def lasting(self, notices: Iterable[str]) -> tuple[str, ...]:
        """Return the notices that a copy of this scan must be told, as it would not find them."""
        return tuple(notice for notice in notices if notice not in self._findings)

    @property
    def _findings(self) -> list[str]:
        return [finding for name in self.parts for finding in getattr(self, name).findings]

    @property
    def projector(self) -> Projector:
        """The geometry's projector, which is built once."""
        mu_map = self.corrections.mu_map
        return self.tables.get("projector", lambda: self.geometry.projector(mu_map))

    def outdated_by(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Return the other fields that must follow these. Those that must go are None."""
        return {}

    def has_tables_of(self, other: "Scan", changed: Iterable[str]) -> bool:
        """Tell whether this scan, which is `other` with some fields changed, has its `tables`."""
        fixed = self.geometry.fields().keys() - {"slices"} | set(self.corrections.in_tables)
        same_grid = self.geometry.grid_shape == other.geometry.grid_shape
        return type(self) is type(other) and same_grid and fixed.isdisjoint(changed)

    def applied(self) -> dict[str, Status]:
        """Return the status of each correction."""
        applied = self.corrections.applied()
        if self.timing.half_life is not None:
            applied["decay"] = Status.APPLIED
        if self.geometry.models_blur:
            applied["resolution"] = Status.APPLIED
        if self.subject.motion is not None:
            applied["motion"] = Status.APPLIED
        done = self.corrections.done_before
        return {name: done.get(name, status) for name, status in applied.items()}


def still_assumed(notices: Iterable[str], given: Iterable[str]) -> list[str]:
    """Return the notices without those that say of the `given` fields that they are missing."""
    missing = tuple(f"No {name} w" for name in given)
    return [notice for notice in notices if not notice.startswith(missing)]
