"""The data of a scan, the emission model and the Poisson likelihood."""

from torchrecon.physics.likelihood import poisson_deviance
from torchrecon.physics.models.binned import EmissionModel
from torchrecon.physics.models.poisson import PoissonModel
from torchrecon.physics.rebinning import bin_events, rebin_slices
from torchrecon.physics.study import Study
from torchrecon.physics.thinning import split_counts

__all__ = [
    "EmissionModel",
    "PoissonModel",
    "Study",
    "bin_events",
    "poisson_deviance",
    "rebin_slices",
    "split_counts",
]
