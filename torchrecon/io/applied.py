"""The corrections that an image has had, in the words of `Study.applied`."""

from collections.abc import Mapping

from torchrecon.io.units import is_concentration

_COUNTED = ("count", "cnts", "cps")


def statuses(done: Mapping[str, bool | None], units: str | None) -> dict[str, str]:
    """Return `applied` or `not applied` for what is known. The unit tells of the calibration."""
    if units and (is_concentration(units) or any(word in units.lower() for word in _COUNTED)):
        done = {**done, "calibration": is_concentration(units)}
    return {
        name: "applied" if is_so else "not applied"
        for name, is_so in done.items()
        if is_so is not None
    }
