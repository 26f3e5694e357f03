"""Penalties. They add, and each fits any solver that can use its kind."""

from torchrecon.regularizers.base import NormRegularizer, Regularizer, SmoothRegularizer
from torchrecon.regularizers.bowsher import Bowsher
from torchrecon.regularizers.nonlocal_low_rank import NonlocalLowRank
from torchrecon.regularizers.norms import (
    L1Norm,
    L21Norm,
    Norm,
    NuclearNorm,
    singular_value_threshold,
)
from torchrecon.regularizers.patch_dct import PatchDCT
from torchrecon.regularizers.patch_tnn import PatchTNN
from torchrecon.regularizers.plug_and_play import PlugAndPlay
from torchrecon.regularizers.potentials import Hyperbolic, Quadratic
from torchrecon.regularizers.relative_difference import RelativeDifference
from torchrecon.regularizers.total_variation import TemporalVariation, TotalVariation

__all__ = [
    "Bowsher",
    "Hyperbolic",
    "L1Norm",
    "L21Norm",
    "NonlocalLowRank",
    "Norm",
    "NormRegularizer",
    "NuclearNorm",
    "PatchDCT",
    "PatchTNN",
    "PlugAndPlay",
    "Quadratic",
    "Regularizer",
    "RelativeDifference",
    "SmoothRegularizer",
    "TemporalVariation",
    "TotalVariation",
    "singular_value_threshold",
]
