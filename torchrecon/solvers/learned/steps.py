"""How an iteration of the learned method begins and ends. Its training shares both."""

from torch import Tensor

from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.solvers.learned.evidence import Evidence

# On a scan unlike any that it has seen, the network must still not lose or make up much activity.
_MOST_DRIFT = 1.25


def support_of(model: PoissonModel, skip_air: bool = True) -> Tensor:
    """Return 1 in the voxels that may hold activity, and 0 in the others."""
    seen, body = model.sensitivity.amax(0) > 0, model.body if skip_air else None
    return (seen if body is None else seen & body).to(model.flat_level)


def image_of(evidence: Evidence, components: Tensor, support: Tensor) -> Tensor:
    """Return the series that some components make up, with none of it negative.

    A frame whose total is far from that of EM's last iterate is scaled back towards it.
    """
    subspace, exposure = evidence.subspace, evidence.exposure.flatten()
    image = subspace.series(components.view(-1, *support.shape) * support).clamp_min(0)
    totals = image.flatten(1) @ exposure
    wanted = subspace.series(evidence.iterates[-1].flatten(1) @ exposure).clamp_min(0)
    allowed = totals.clamp(wanted / _MOST_DRIFT, wanted * _MOST_DRIFT)
    return image * safe_ratio(allowed, totals).view(-1, *[1] * support.ndim)
