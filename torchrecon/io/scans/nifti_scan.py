"""Sinograms and projections that were saved as NIfTI."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.files import parsing, reading
from torchrecon.io.images.nifti import MM_PER_UNIT, check_size
from torchrecon.io.scans.axes import axis_names
from torchrecon.io.tables.sidecar import find_sidecar
from torchrecon.io.tables.sidecar_times import declared_frames

_SPACINGS = {"bins": "bin_size", "rows": "row_size", "slices": "slice_thickness"}
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}


def read_nifti_array(path: str | Path) -> tuple[np.ndarray, Any]:
    """Return the scaled values, with the axes that NIfTI numbers from 1, and the header."""
    with reading(path) as file:
        with parsing():
            image: Any = nibabel.load(file, mmap=False)
        check_size(image)
        with parsing():
            return image.get_fdata(dtype=np.float32, caching="unchanged"), image.header


def read_nifti_scan(
    path: Path, axes: str | Sequence[str] | None, overrides: dict[str, Any]
) -> dict[str, Any]:
    """Return the fields of a `Study`, with the counts on the `axes` of the file."""
    if axes is None:
        raise InputError(
            "NIfTI usually holds an image, not a scan. If these are projections or sinograms, name "
            "their axes, the fastest first: modality=spect axes=bins,rows,views, or for PET "
            "axes=bins,views,slices,frames."
        )
    modality = "spect" if str(overrides.get("modality")).strip().lower() == "spect" else "pet"
    names = axis_names(axes, modality)
    counts, header = read_nifti_array(path)
    while counts.ndim > len(names) and counts.shape[-1] == 1:
        counts = counts[..., 0]
    counts = counts.reshape(counts.shape + (1,) * (len(names) - counts.ndim))
    space, time = header.get_xyzt_units()
    steps = dict(zip(names[:3], header.get_zooms(), strict=False))
    scale = MM_PER_UNIT.get(space, 1)
    sizes = {_SPACINGS[k]: float(v) * scale for k, v in steps.items() if k in _SPACINGS}
    # A writer that is told nothing puts 1 for every step.
    fields: dict[str, Any] = sizes if set(sizes.values()) - {0, 1} else {}
    if names[-1] == "frames":
        fields |= _frames(path, header, len(names), _SECONDS.get(time))
    taken = [name for name in fields if name not in overrides]
    notices = [f"Taken from the NIfTI file: {', '.join(taken)}."] if taken else []
    notices.append(
        "A NIfTI's position and orientation mean nothing for projections, and are not used: every "
        "axis runs as it is stored. Check the image's sides."
    )
    return {**fields, "counts": counts, "notices": notices, "from_nifti": True}


def _frames(path: Path, header: Any, axis: int, seconds: float | None) -> dict[str, Any]:
    """Return the frame times of the sidecar, or else the even ones of the header."""
    if (frames := declared_frames(find_sidecar(path))) is not None:
        return {"frame_start": frames.start, "frame_duration": frames.duration}
    step, count = float(header["pixdim"][4]), int(header["dim"][4])
    if axis != 4 or seconds is None or step in (0, 1):
        return {}
    start = float(header["toffset"]) + step * np.arange(count)
    return {"frame_start": seconds * start, "frame_duration": np.full(count, seconds * step)}
