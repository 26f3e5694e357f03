"""The statement of which corrections an image has had."""

from collections.abc import Mapping

_HEADINGS = {
    "applied": "Corrections applied",
    "not applied": "Not applied",
    "unknown": "Applied only if the scan's own factors, background or counts hold them",
}


def statement(applied: Mapping[str, str]) -> dict[str, str]:
    """Return the corrections of each status as a list in words, under that status's heading."""
    lists = {
        heading: ", ".join(name for name, status in applied.items() if status == wanted)
        for wanted, heading in _HEADINGS.items()
    }
    lists[_HEADINGS["applied"]] = lists[_HEADINGS["applied"]] or "none"
    return {heading: names for heading, names in lists.items() if names}
