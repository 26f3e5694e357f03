"""Scans, images and results in files. One format a module."""

from torchrecon.io.blood import read_blood
from torchrecon.io.curves import read_curves
from torchrecon.io.frame_files import read_frames
from torchrecon.io.images import read_image
from torchrecon.io.nifti import write_nifti
from torchrecon.io.results import load_result, save_result
from torchrecon.io.scan import load, save
from torchrecon.io.volume import Volume

__all__ = [
    "Volume",
    "load",
    "load_result",
    "read_blood",
    "read_curves",
    "read_frames",
    "read_image",
    "save",
    "save_result",
    "write_nifti",
]
