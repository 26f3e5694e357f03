"""The two halves of an iteration of the learned method, which its training shares."""

from torch import Tensor

from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.solvers.learned.evidence import Evidence


def support_of(model: PoissonModel, skip_air: bool = True) -> Tensor:
    """Return 1 in the voxels that may hold activity, and 0 in the others."""
    seen, body = model.sensitivity.amax(0) > 0, model.body if skip_air else None
    return (seen if body is None else seen & body).to(model.flat_level)


def image_of(evidence: Evidence, components: Tensor, support: Tensor) -> Tensor:
    """Return the series that some components make up, without what is negative."""
    return evidence.subspace.series(components).view(-1, *support.shape).clamp_min(0) * support
