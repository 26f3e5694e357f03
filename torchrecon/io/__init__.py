"""Scans, images and results in files. A folder for each family of formats."""

from torchrecon.io.decay import Decay
from torchrecon.io.images.nifti import write_nifti
from torchrecon.io.images.reading import read_image
from torchrecon.io.scans.conversion import convert
from torchrecon.io.scans.scan import load, save
from torchrecon.io.stored.results import load_result, save_result
from torchrecon.io.tables.blood import read_blood
from torchrecon.io.tables.curves import read_curves
from torchrecon.io.tables.frame_files import read_frames
from torchrecon.io.tables.label_names import read_label_names
from torchrecon.io.tables.motion import read_motion, write_motion
from torchrecon.io.volume import Volume

__all__ = [
    "Decay",
    "Volume",
    "convert",
    "load",
    "load_result",
    "read_blood",
    "read_curves",
    "read_frames",
    "read_image",
    "read_label_names",
    "read_motion",
    "save",
    "save_result",
    "write_motion",
    "write_nifti",
]
