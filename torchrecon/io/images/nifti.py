"""NIfTI images."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel import orientations

from torchrecon.errors import InputError
from torchrecon.io.atomic import atomic_path
from torchrecon.io.files import parsing, reading
from torchrecon.io.images.axes import oriented_volume
from torchrecon.io.limits import check_array
from torchrecon.io.volume import OUR_AXES, Volume, centred_affine

MM_PER_UNIT = {"meter": 1000.0, "micron": 0.001}
_SPACES = {1: "scanner", 2: "aligned", 3: "talairach", 4: "mni", 5: "template"}
_MOST_GZIP_RATIO = 1100


def read_nifti(path: str | Path) -> Volume:
    """Read an image or a series, scaled and turned to the project's axes."""
    with reading(path) as file:
        with parsing():
            image: Any = nibabel.load(file, mmap=False)
            scale = MM_PER_UNIT.get(image.header.get_xyzt_units()[0], 1.0)
        data, header = voxels_of(image), image.header
        affine, notices = np.diag([scale, scale, scale, 1]) @ image.affine, []
        code = int(header["sform_code"] or header["qform_code"])
        if not code:
            notices.append("The file gives no orientation: its axes are taken as stored.")
            affine = centred_affine(data.shape[:3], nibabel.affines.voxel_sizes(affine))
        elif header["sform_code"] and header["qform_code"] and _mirrors(header):
            notices.append("The sform and the qform differ in left and right. The sform is used.")
        space = _SPACES.get(code, "scanner") if code else "gantry"
        return replace(oriented_volume(data, affine, notices), space=space)


def voxels_of(image: Any) -> np.ndarray:
    """Return the scaled voxels of an image of nibabel's, as `(i, j, k[, frames])`."""
    check_size(image)
    with parsing():
        data = image.get_fdata(dtype=np.float32, caching="unchanged")
    return data.reshape(
        (*data.shape, 1, 1)[:3] + tuple(size for size in data.shape[3:] if size > 1)
    )


def write_nifti(path: str | Path, volume: Volume) -> None:
    """Write a volume atomically. One that was read from a file gets that file's axes again."""
    data = np.asarray(volume.data).T
    affine = volume.grid_affine if volume.affine is None else volume.affine
    if not volume.as_stored:
        back = orientations.ornt_transform(OUR_AXES, orientations.io_orientation(affine))
        data = orientations.apply_orientation(data, back)
    image = nibabel.Nifti1Image(
        data.astype(np.int32 if data.dtype.kind in "biu" else np.float32), affine
    )
    code = next((code for code, space in _SPACES.items() if space == volume.space), 1)
    image.set_qform(affine, code)
    image.set_sform(affine, code)
    image.header.set_xyzt_units("mm", "sec")
    durations = volume.frame_duration
    if data.ndim == 4 and durations is not None and np.ptp(durations) == 0:
        image.header["pixdim"][4] = durations[0]
    with atomic_path(path) as partial, nibabel.openers.Opener(str(partial), "wb") as stream:
        image.to_stream(stream.fobj)


def _mirrors(header: Any) -> bool:
    with parsing():
        return bool(np.linalg.det(header.get_sform()) * np.linalg.det(header.get_qform()) < 0)


def check_size(image: Any) -> None:
    """Refuse an image that is not real, or that its file or the memory cannot hold."""
    shape, dtype = tuple(int(size) for size in image.shape), image.get_data_dtype()
    if dtype.kind not in "biuf" or sum(size > 1 for size in shape[3:]) > 1:
        raise InputError(f"Its voxels are {shape} of {dtype}. Give a real 3D image or 4D series.")
    file = Path(image.file_map["image"].filename)
    room = file.stat().st_size * (_MOST_GZIP_RATIO if file.suffix.lower() in (".gz", ".mgz") else 1)
    claimed = math.prod(shape) * dtype.itemsize
    if claimed > room:
        raise InputError(
            f"The header claims shape {shape}, or {claimed / 1e9:,.3f} GB, which the file is too "
            "short to hold: it is truncated or damaged. Copy or export it again."
        )
    check_array(shape, dtype.itemsize, "The image")
