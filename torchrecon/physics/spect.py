"""The camera of a SPECT study, and the frame that each of its views sees."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchrecon.operators.base import Projector
from torchrecon.operators.parallel_hole import ParallelHole
from torchrecon.operators.pinhole import Pinhole

if TYPE_CHECKING:
    from torchrecon.physics.study import Study


def spect_projector(study: Study) -> Projector:
    """Return the camera of a SPECT study, attenuation included."""
    detector: Any = study.row_size, study.bin_size
    geometry = study.grid_shape, study.angles, study.counts.shape[-2:], study.voxel_size, detector
    physics: dict[str, Any] = {"radius": study.radius, "blur": study.blur, "mu_map": study.mu_map}
    if study.pinhole_distance is None or study.pinhole_diameter is None:
        return ParallelHole(*geometry, **physics)
    return Pinhole(
        *geometry, distance=study.pinhole_distance, diameter=study.pinhole_diameter, **physics
    )


def frame_of_view(study: Study) -> Tensor:
    """Return the index of the frame in which each view was acquired."""
    if study.view_start is None:
        return torch.zeros(len(study.angles), dtype=torch.int64)
    return torch.searchsorted(study.frame_start, study.view_start)
