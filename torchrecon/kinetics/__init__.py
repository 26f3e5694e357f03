"""Input functions, compartment models and their fits."""

from torchrecon.kinetics.compartments import one_tissue, two_tissue
from torchrecon.kinetics.dictionary import Dictionary
from torchrecon.kinetics.fitting import MODELS, fit, fit_delay
from torchrecon.kinetics.frames import Frames
from torchrecon.kinetics.input_function import InputFunction
from torchrecon.kinetics.result import Fit, Flag

__all__ = [
    "MODELS",
    "Dictionary",
    "Fit",
    "Flag",
    "Frames",
    "InputFunction",
    "fit",
    "fit_delay",
    "one_tissue",
    "two_tissue",
]
