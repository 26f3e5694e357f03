"""The relatives of NIfTI that neuroimaging still uses: Analyze 7.5 and FreeSurfer's MGH."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from torchrecon.io.files import parsing, reading
from torchrecon.io.images.axes import oriented_volume
from torchrecon.io.images.nifti import voxels_of
from torchrecon.io.units import is_concentration
from torchrecon.io.volume import Volume

_MM = {"cm": 10.0, "um": 0.001, "m": 1000.0}
_MGH_ORIENTED = slice(28, 30)  # the bytes of goodRASFlag, which nibabel overwrites


def read_analyze(path: str | Path) -> Volume:
    """Read a `.hdr` with its `.img`, with SPM's scale factor, origin and `.mat` file."""
    with reading(path) as file:
        with parsing():
            image: Any = nibabel.Spm2AnalyzeImage.from_filename(file, mmap=False)
        data, header, notices = voxels_of(image), image.header, []
        if not Path(image.file_map["mat"].filename).exists():
            notices.append(
                "Analyze files do not say which side is left. This one is taken to run from right "
                "to left, back to front and feet to head, as SPM has it: check it."
            )
        if header["orient"].item().strip(b"\0"):
            notices.append(
                "The header's 'orient' is not transverse and unflipped, and is not used."
            )
        scale = _MM.get(_text(header["vox_units"]).lower(), 1.0)
        volume = oriented_volume(data, np.diag([scale, scale, scale, 1]) @ image.affine, notices)
        units = _text(header["cal_units"])
        return replace(volume, space="aligned", units=units if is_concentration(units) else None)


def read_mgh(path: str | Path) -> Volume:
    """Read an `.mgz` or `.mgh` file, in the scanner's coordinates."""
    with reading(path) as file, parsing(), nibabel.openers.ImageOpener(str(file)) as stream:
        oriented = any(stream.read(_MGH_ORIENTED.stop)[_MGH_ORIENTED])
        stream.seek(0)
        holder = nibabel.FileHolder(str(file), stream.fobj)
        image: Any = nibabel.MGHImage.from_file_map({"image": holder}, mmap=False)
        notices = [] if oriented else ["The file gives no orientation: FreeSurfer's is taken."]
        return oriented_volume(voxels_of(image), image.affine, notices)


def _text(value: Any) -> str:
    return value.item().decode("latin-1").strip("\0. ")
