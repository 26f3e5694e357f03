"""Input functions, compartment models and their fits."""

from torchrecon.kinetics.compartments import one_tissue, two_tissue
from torchrecon.kinetics.frames import Frames
from torchrecon.kinetics.input_function import InputFunction

__all__ = ["Frames", "InputFunction", "one_tissue", "two_tissue"]
