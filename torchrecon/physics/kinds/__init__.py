"""The kinds of scan. Each names its parts, and builds the model that solvers see."""

from collections.abc import Mapping
from typing import Any

from torchrecon.errors import InputError, check_choice
from torchrecon.physics.kinds.base import Scan
from torchrecon.physics.kinds.binned import CameraScan, SinogramScan
from torchrecon.physics.kinds.list_mode import EventScan
from torchrecon.physics.kinds.sinograms_3d import RingScan

# The first that claims a study's fields takes them.
KINDS: tuple[type[Scan], ...] = (CameraScan, EventScan, RingScan, SinogramScan)


def scan_of(given: Mapping[str, Any]) -> Scan:
    """Return the checked parts of the scan that has these fields."""
    modality = check_choice("modality", str(given["modality"]).lower(), ("pet", "spect"))
    given = {**given, "modality": modality}
    if given["counts"] is not None and given["events"] is not None:
        raise InputError("A scan has either events or counts, but this has both: remove one.")
    kind = next(kind for kind in KINDS if kind.claims(given))
    for name, value in given.items():
        owner = next((other for other in reversed(KINDS) if name in other.field_names()), None)
        if owner and name not in kind.field_names() and value is not None and value is not False:
            raise InputError(f"{name} describes {owner.name}: {owner.cure}, or remove it.")
    return kind(given)
