"""The geometry of 2D PET sinograms."""

from dataclasses import InitVar, dataclass

from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.operators.base import Projector
from torchrecon.operators.projectors.parallel_beam import ParallelBeam
from torchrecon.physics.parts.counts import Counts
from torchrecon.physics.parts.plausibility import SINOGRAM_AXES
from torchrecon.physics.parts.views import ViewGeometry


@dataclass(eq=False, repr=False, kw_only=True)
class SinogramGeometry(ViewGeometry):
    """Parallel rays in one slice, or in each of a stack."""

    _AXES, _VIEW_AXIS, _DEGREES = SINOGRAM_AXES, -2, 180

    data: InitVar[Counts]

    def __post_init__(self, data: Counts) -> None:
        shape = tuple(data.counts.shape)
        self._check_angles(shape)
        self._check_bins(shape[-1])
        self._check_given_grid()
        slices = shape[1] if len(shape) == 4 else None
        if self.slices not in (None, slices):
            raise InputError("In PET the slices come from the shape of counts: remove slices.")
        self.slices = slices
        self._cover_bins()
        self._check_system(shape)

    def projector(self, mu_map: Tensor | None) -> Projector:
        if self.system is not None:
            return self.system
        return ParallelBeam(
            self.image_shape,
            self.angles,
            pixel_size=self.pixel_size,
            bin_positions=self.bin_positions,
            fwhm=self.resolution,
        )


def attenuation_factors(projector: Projector, mu_map: Tensor) -> Tensor:
    """Return `exp(-A mu)`, the share of coincidences that survive on each line (mu in 1/mm)."""
    if isinstance(projector, ParallelBeam):
        projector = projector.without_blur()
    return (-projector(mu_map)).exp()
