"""What our own DICOM series say beyond the standard's attributes, as JSON in their description."""

import json
from dataclasses import asdict, dataclass

from torchrecon.io.dicom.planes import Plane

MAKER = "torchrecon"
_VERSION = 1


@dataclass(frozen=True)
class OwnSeries:
    """What DICOM has no attribute for.

    Attributes:
        corrections: As in `Volume.applied`, where one may also be unknown.
        units: Those of the reconstruction, which may have none.
        first_frame: When the first frame starts, in s after the scan's time 0.
    """

    corrections: dict[str, str]
    units: str | None
    first_frame: float

    def description(self) -> str:
        """Return the text for DerivationDescription."""
        return json.dumps({**asdict(self), "format_version": _VERSION})


def own_series(plane: Plane) -> OwnSeries | None:
    """Return the description, unless the series is not ours or an anonymiser has replaced it."""
    if plane.get("Manufacturer") != MAKER:
        return None
    try:
        said = json.loads(plane.get("DerivationDescription", ""))
        return OwnSeries(dict(said["corrections"]), said["units"], float(said["first_frame"]))
    except (ValueError, KeyError, TypeError):
        return None
