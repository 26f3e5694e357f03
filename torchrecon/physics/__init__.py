"""The data of a scan, the emission model and the Poisson likelihood."""

from torchrecon.physics.emission import EmissionModel
from torchrecon.physics.likelihood import poisson_deviance
from torchrecon.physics.study import Study
from torchrecon.physics.thinning import split_counts

__all__ = ["EmissionModel", "Study", "poisson_deviance", "split_counts"]
