"""The image planes of a DICOM series, whether each is a file or a frame of an enhanced file."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.datadict import tag_for_keyword
from pydicom.errors import InvalidDicomError
from pydicom.valuerep import DA, DT, TM

from torchrecon.errors import InputError
from torchrecon.io.files import parsing
from torchrecon.io.wall_clock import seconds_of

_IDENTITY = """PatientName PatientID PatientBirthDate PatientSex PatientWeight PatientSize
PatientPosition StudyInstanceUID StudyID StudyDate StudyTime StudyDescription AccessionNumber
SeriesInstanceUID FrameOfReferenceUID Modality"""
# Their items have attributes of other things, such as a source image or a unit.
_NOT_THE_FRAME = ("RealWorldValueMappingSequence", "DerivationImageSequence")


class Plane:
    """One image plane, with its attributes in one place: its own first, and then its file's.

    Attributes:
        header: The data set of its file, without the pixels.
        frame: Its index in a multi-frame file, or None.
    """

    def __init__(self, header: Any, frame: int | None = None) -> None:
        self.header, self.frame = header, frame
        self._found: dict[str, Any] = {}
        groups = []
        if frame is not None:
            shared = header.get("SharedFunctionalGroupsSequence") or []
            groups = [header.PerFrameFunctionalGroupsSequence[frame], *shared]
        self._items = [item for group in groups for item in _macros(group)]
        self._items += [header, *(header.get("RadiopharmaceuticalInformationSequence") or [])[:1]]

    def get(self, name: str, default: Any = None) -> Any:
        """Return an attribute, or `default` if it is absent or empty."""
        if name not in self._found:
            tag = tag_for_keyword(name)  # pydicom is slow to find that a name is absent
            found = (item[tag].value for item in self._items if tag in item.keys())  # noqa: SIM118
            self._found[name] = next((v for v in found if v not in (None, "", [])), None)
        return default if self._found[name] is None else self._found[name]

    def number(self, name: str) -> float:
        """Return a numeric attribute, or NaN."""
        return float(self.get(name, math.nan))

    def words(self, name: str) -> list[str]:
        """Return the values of a coded attribute, in capitals."""
        value = self.get(name, [])
        return [
            str(each).strip().upper() for each in ([value] if isinstance(value, str) else value)
        ]

    def private(self, group: int, element: int, maker: str) -> str | None:
        """Return a maker's private attribute as text. Anonymisers often drop its creator."""
        creator = str(self.header[group, 0x10].value) if (group, 0x10) in self.header else ""
        if maker not in f"{creator} {self.get('Manufacturer', '')}".upper():
            return None
        value = self.header[group, element].value if (group, element) in self.header else None
        text = value.decode("latin-1") if isinstance(value, bytes) else str(value or "")
        return text.strip("\0 ") or None

    def clock(self, event: str) -> float:
        """Return the time of an event such as `Series` in s, or NaN."""
        if not math.isnan(moment := self.moment(self.get(f"{event}DateTime"))):
            return moment
        day, clock = (str(self.get(f"{event}{part}", "")) for part in ("Date", "Time"))
        try:
            return seconds_of(DA(day), TM(clock.replace(":", "")))
        except ValueError:  # anonymisers leave dates such as 00000000
            return math.nan

    def began(self) -> float:
        """Return when the acquisition began, or else the series, in s; NaN if neither is known."""
        moment = self.clock("Acquisition")
        return self.clock("Series") if math.isnan(moment) else moment

    def moment(self, text: Any) -> float:
        """Return a date with its time in s, in the file's own time zone, or NaN."""
        if len(str(text or "")) < len("YYYYMMDDHHMM"):
            return math.nan
        try:
            moment: Any = DT(str(text))
        except ValueError:
            return math.nan
        if moment.tzinfo and (zone := self.get("TimezoneOffsetFromUTC")):
            own: Any = DT(f"2000{zone}")
            shift = (own.utcoffset() - moment.utcoffset()).total_seconds()
            return seconds_of(moment.date(), moment.time()) + shift
        return seconds_of(moment.date(), moment.time())

    def dose(self) -> float:
        """Return the injected activity in Bq, or NaN.

        PET has it in Bq, and NM and enhanced PET in MBq. Writers mix them up, so its size decides.
        """
        dose = self.number("RadionuclideTotalDose")
        most_megabecquerels = 1e5 if self.get("Modality", "NM") == "NM" else 1e4
        return 1e6 * dose if dose < most_megabecquerels else dose

    def identity(self) -> dict[str, str]:
        """Return whose image this is, and in which frame of reference."""
        return {name: str(self.get(name)) for name in _IDENTITY.split() if self.get(name)}


def of_each(planes: np.ndarray | list[Plane], number: Callable[[Plane], float]) -> np.ndarray:
    """Return a number for each plane, in the shape of `planes`."""
    grid = np.asarray(planes, object)
    return np.array([number(plane) for plane in grid.ravel()]).reshape(grid.shape)


def numbers_of(planes: np.ndarray | list[Plane], name: str) -> np.ndarray:
    """Return a numeric attribute of each plane, with NaN where it is absent."""
    return of_each(planes, lambda plane: plane.number(name))


def planes_of(headers: list[Any]) -> list[Plane]:
    """Return the planes of some files. A file that is there twice counts once."""
    planes = []
    for header in {each.get("SOPInstanceUID", each.filename): each for each in headers}.values():
        frames = int(header.get("NumberOfFrames") or 1)
        described = len(header.get("PerFrameFunctionalGroupsSequence") or [])
        if described != frames and (described or frames > 1):
            raise InputError(
                f"This DICOM file has {frames} frames, but gives the place of {described}. Export "
                "it as an enhanced image, or as one file a slice. If it holds SPECT projections, "
                "give it as the scan."
            )
        planes += [Plane(header, index) for index in range(described)] or [Plane(header)]
    return planes


def read_header(file: Path) -> Any:
    """Return a file's data set without the pixels, or None if it is not DICOM."""
    with parsing():
        try:
            return pydicom.dcmread(file, stop_before_pixels=True)
        except InvalidDicomError:
            return None


def _macros(group: Any) -> Iterator[Any]:
    yield group
    for element in group:
        if element.VR == "SQ" and element.keyword not in _NOT_THE_FRAME:
            yield from element.value[:1]
