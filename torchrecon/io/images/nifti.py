"""NIfTI images, with their PET-BIDS sidecars."""

import math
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

_MM = {"meter": 1000.0, "micron": 0.001}
_MOST_GZIP_RATIO = 1100


def read_nifti(path: str | Path) -> Volume:
    """Read an image or a series, scaled and turned to the project's axes."""
    with reading(path) as file:
        with parsing():
            image: Any = nibabel.load(file, mmap=False)
        check_size(image)
        with parsing():
            data = image.get_fdata(dtype=np.float32, caching="unchanged")
            scale = _MM.get(image.header.get_xyzt_units()[0], 1.0)
        affine, notices = np.diag([scale, scale, scale, 1]) @ image.affine, []
        if not image.header["sform_code"] and not image.header["qform_code"]:
            notices.append("The file gives no orientation: its axes are taken as stored.")
            affine = centred_affine((*data.shape, 1, 1)[:3], nibabel.affines.voxel_sizes(affine))
        shape = (*data.shape, 1, 1)[:3] + tuple(size for size in data.shape[3:] if size > 1)
        return oriented_volume(data.reshape(shape), affine, notices)


def write_nifti(path: str | Path, volume: Volume) -> None:
    """Write a volume atomically. One that was read from a file gets that file's axes again."""
    data = np.asarray(volume.data).T
    affine = volume.affine
    if affine is None:
        affine = centred_affine(data.shape[:3], volume.voxel_size[::-1])
    back = orientations.ornt_transform(OUR_AXES, orientations.io_orientation(affine))
    kind = np.int32 if data.dtype.kind in "biu" else np.float32
    image = nibabel.Nifti1Image(orientations.apply_orientation(data.astype(kind), back), affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm", "sec")
    durations = volume.frame_duration
    if data.ndim == 4 and durations is not None and np.ptp(durations) == 0:
        image.header["pixdim"][4] = durations[0]
    with atomic_path(path) as partial, nibabel.openers.Opener(str(partial), "wb") as stream:
        image.to_stream(stream.fobj)


def check_size(image: Any) -> None:
    """Refuse an image that is not real, or that its file or the memory cannot hold."""
    shape, dtype = tuple(int(size) for size in image.shape), image.get_data_dtype()
    if dtype.kind not in "biuf" or sum(size > 1 for size in shape[3:]) > 1:
        raise InputError(f"Its voxels are {shape} of {dtype}. Give a real 3D image or 4D series.")
    file = Path(image.file_map["image"].filename)
    room = file.stat().st_size * (_MOST_GZIP_RATIO if file.suffix.lower() == ".gz" else 1)
    claimed = math.prod(shape) * dtype.itemsize
    if claimed > room:
        raise InputError(
            f"The header claims shape {shape}, or {claimed / 1e9:,.3f} GB, which the file is too "
            "short to hold: it is truncated or damaged. Copy or export it again."
        )
    check_array(shape, dtype.itemsize, "The image")
