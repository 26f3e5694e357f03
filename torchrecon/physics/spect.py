"""The SPECT fields of a study, and the camera that they describe."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from torchrecon.operators.base import Projector

if TYPE_CHECKING:
    from torchrecon.physics.study import Study


def check_spect(scan: dict[str, Any]) -> None:
    """Check and fill in the SPECT fields in place: also slices, their thickness and the frames."""
    raise NotImplementedError


def spect_projector(study: Study) -> Projector:
    """Return the camera of a SPECT study, attenuation included."""
    raise NotImplementedError
