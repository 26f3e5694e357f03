"""The projector that a study's geometry calls for."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch import Tensor

from torchrecon.operators.base import Projector
from torchrecon.operators.projectors.parallel_beam import ParallelBeam
from torchrecon.physics.spect import spect_projector

if TYPE_CHECKING:
    from torchrecon.physics.study import Study


def build_projector(study: Study) -> Projector:
    """Return the built-in projector of a study."""
    if study.modality == "spect":
        return spect_projector(study)
    return ParallelBeam(
        study.image_shape,
        study.angles,
        pixel_size=study.pixel_size,
        bin_positions=study.bin_positions,
        fwhm=study.resolution,
    )


def attenuation_factors(projector: Projector, mu_map: Tensor) -> Tensor:
    """Return `exp(-A mu)`, the share of coincidences that survive on each line (mu in 1/mm)."""
    if isinstance(projector, ParallelBeam):
        projector = projector.without_blur()
    return (-projector(mu_map)).exp()
