"""Phantoms, and the scanners that turn them into studies."""

from torchrecon.simulation.brain import Brain, Hoffman
from torchrecon.simulation.cardiac import Cardiac
from torchrecon.simulation.catalog import create_phantom, create_scanner, simulate
from torchrecon.simulation.derenzo import Derenzo
from torchrecon.simulation.grid import Grid
from torchrecon.simulation.label_map import LabelMap
from torchrecon.simulation.pet import PETScanner
from torchrecon.simulation.pet_3d import PETScanner3D
from torchrecon.simulation.phantom import Phantom, Tissue
from torchrecon.simulation.random.phantom import RandomPhantom
from torchrecon.simulation.random.scans import random_scan
from torchrecon.simulation.scanner import Scanner, add_noise
from torchrecon.simulation.spect import SPECTScanner
from torchrecon.simulation.thorax import Thorax
from torchrecon.simulation.torso import Torso

__all__ = [
    "Brain",
    "Cardiac",
    "Derenzo",
    "Grid",
    "Hoffman",
    "LabelMap",
    "PETScanner",
    "PETScanner3D",
    "Phantom",
    "RandomPhantom",
    "SPECTScanner",
    "Scanner",
    "Thorax",
    "Tissue",
    "Torso",
    "add_noise",
    "create_phantom",
    "create_scanner",
    "random_scan",
    "simulate",
]
