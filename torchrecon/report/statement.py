"""Statements about a run, in words: which corrections its image has had, and how it ended."""

from collections.abc import Mapping
from typing import Any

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


def ending(metrics: Mapping[str, Any]) -> str:
    """Return how a run ended, to follow "it". `metrics` are those of its metrics.json."""
    if metrics.get("converged"):
        return "converged"
    if not metrics.get("iteration_limit", metrics["iterations"]):
        return "finished"  # as FBP and a trained network do, which have no limit to choose
    return "reached its limit" + " before converging" * bool(metrics.get("tolerance"))
