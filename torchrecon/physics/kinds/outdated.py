"""What a 3D scan holds that no longer applies once some of its fields are replaced."""

from collections.abc import Mapping
from typing import Any

from torchrecon.errors import InputError
from torchrecon.physics.conversion import as_tensor, as_vector
from torchrecon.physics.parts.pair_corrections import PairCorrections

FRAME_FIELDS = ("frame_start", "frame_duration")
# The scatter is in the image's unit, and belongs to its frames and to the model that made it.
_BEHIND_SCATTER = {*FRAME_FIELDS, "half_life", "corrected_for", "units", *PairCorrections.in_tables}
_BEHIND_SCATTER |= {"crystals", "energy_range", "energy_resolution", "tof_resolution", "motion"}


def outdated_in_3d(held: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the other fields that must follow `changes`. Those that must go are None."""
    following: dict[str, Any] = {"scatter": None} if _outdates_scatter(held, changes) else {}
    if held.get("events") is not None and any(changes.get(n) is not None for n in FRAME_FIELDS):
        following |= _reframed(held, changes)
    return {name: value for name, value in following.items() if name not in changes}


def _outdates_scatter(held: Mapping[str, Any], changes: Mapping[str, Any]) -> bool:
    if held.get("scatter") is None:
        return False
    randoms = changes.keys() & {"delayed", "singles"}
    if changes.keys() & _BEHIND_SCATTER or any(
        (held.get(name) is None) != (changes[name] is None) for name in randoms
    ):
        return True
    if "factors" not in changes:
        return False
    # Moving a list-mode scan to another device or dtype gives it the same factors anew.
    old, new = (
        as_tensor("factors", 1.0 if each.get("factors") is None else each["factors"]).cpu().float()
        for each in (held, changes)
    )
    return not old.flatten().equal(new.flatten())


def _reframed(held: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """New lengths run from the same start. New starts keep the lengths, if those fit them."""
    starts, lengths, factors = (_vector(held, name) for name in (*FRAME_FIELDS, "factors"))
    new_starts = _vector(changes, "frame_start")
    following: dict[str, Any] = {"truth": None, "singles": None}
    if starts:
        following["frame_start"] = starts[0]
    if len(new_starts) > 1 and len(lengths) != len(new_starts):
        following["frame_duration"] = None
    if len(factors) > 1 and "factors" not in changes:
        if len(set(factors)) > 1:
            raise InputError(
                "factors has a value for each of the scan's own frames. Give those of the new "
                "frames as study.factors, or leave them out with study.factors=none."
            )
        following["factors"] = as_tensor("factors", held["factors"]).flatten()[0]
    if held.get("singles") is not None and "singles" not in changes and held.get("delayed") is None:
        raise InputError(
            "singles gives the randoms of the scan's own frames. Give those of the new frames, or "
            "leave the randoms out with study.singles=none."
        )
    return following


def _vector(fields: Mapping[str, Any], name: str) -> list[float]:
    return [] if fields.get(name) is None else as_vector(name, fields[name]).tolist()
