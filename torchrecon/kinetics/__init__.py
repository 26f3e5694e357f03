"""Input functions, compartment models and their fits."""

from torchrecon.kinetics.compartments import one_tissue, reference_tissue, two_tissue
from torchrecon.kinetics.delay import fit_delay, fit_dispersion
from torchrecon.kinetics.dictionary import Dictionary
from torchrecon.kinetics.fitting import fit
from torchrecon.kinetics.frames import Frames
from torchrecon.kinetics.input_function import InputFunction
from torchrecon.kinetics.models import MODELS, REFERENCE_MODELS
from torchrecon.kinetics.partial_volume import transfer_matrix
from torchrecon.kinetics.result import Fit, Flag

__all__ = [
    "MODELS",
    "REFERENCE_MODELS",
    "Dictionary",
    "Fit",
    "Flag",
    "Frames",
    "InputFunction",
    "fit",
    "fit_delay",
    "fit_dispersion",
    "one_tissue",
    "reference_tissue",
    "transfer_matrix",
    "two_tissue",
]
