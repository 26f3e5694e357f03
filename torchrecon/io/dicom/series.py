"""Which files of a folder make one image: a series, or the passes of a dynamic PET scan."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.decay import ROUNDED_CLOCKS
from torchrecon.io.dicom.pet_times import acquisition_starts, durations
from torchrecon.io.dicom.planes import Plane, planes_of, read_header

# Passes are of one patient and one injection, and are reconstructed alike.
_ALIKE = """PatientID StudyInstanceUID FrameOfReferenceUID RadiopharmaceuticalStartTime
RadiopharmaceuticalStartDateTime RadionuclideHalfLife Units DecayCorrection CorrectedImage
ReconstructionMethod ConvolutionKernel Rows Columns"""


def find_series(path: Path, notices: list[str], wanted: Mapping[str, Any]) -> list[Any]:
    """Return the headers of the image series in a folder, or of the one that a file is part of.

    Each of the `wanted` attributes in turn narrows the choice, unless no series has it.
    """
    files = sorted(path.rglob("*") if path.is_dir() else path.parent.iterdir())
    series = defaultdict(list)
    for file in filter(Path.is_file, files):
        header = read_header(file)
        if header is not None and "Rows" in header:
            series[header.get("SeriesInstanceUID")].append(header)
    found = [
        each
        for each in series.values()
        if path.is_dir() or any(Path(header.filename) == path for header in each)
    ]
    if not found:
        raise InputError("There is no DICOM image here. Give the folder of one series.")
    if len(found) == 1:
        return found[0]
    volumes = [each for each in found if any(map(_is_volume, each))]
    for name, value in wanted.items():
        volumes = [each for each in volumes if value and each[0].get(name) == value] or volumes
    if len(volumes) == 1:
        which = "the only volume that fits" if wanted else "the only volume"
        notices.append(f"Of {len(found)} series, {which} is read: {_name(volumes[0])}.")
        return volumes[0]
    if _are_passes(volumes):
        notices.append(f"{len(volumes)} series follow each other in time, and are read as one.")
        return [header for each in volumes for header in each]
    raise InputError(
        f"There are {len(found)} series here: {'; '.join(map(_name, found))}. Give a file of one. "
        "The passes of a dynamic scan are joined if the folder holds only them, and all have the "
        "same slices."
    )


def _are_passes(volumes: list[list[Any]]) -> bool:
    """Tell whether PET series show the same slices, each after the one before."""
    if {each[0].get("Modality") for each in volumes} != {"PT"}:
        return False
    passes = [planes_of(each) for each in volumes]
    if len({_kind(each) for each in passes}) > 1:
        return False
    # The times are those of one slice, as a pass may begin at the bed where the last one ended.
    place = _place(passes[0][0])
    stacks = [[plane for plane in each if _place(plane) == place] for each in passes]
    planes = [plane for stack in stacks for plane in stack]
    start = acquisition_starts(planes)
    spans = sorted(zip(start, start + np.nan_to_num(durations(planes)), strict=True))
    return all(a[0] < b[0] and a[1] < b[0] + ROUNDED_CLOCKS for a, b in pairwise(spans))


def _kind(planes: list[Plane]) -> tuple[Any, ...]:
    return frozenset(map(_place, planes)), *(str(planes[0].get(name)) for name in _ALIKE.split())


def _place(plane: Plane) -> tuple[float, ...]:
    return tuple(round(float(each), 2) for each in plane.get("ImagePositionPatient", ()))


def _is_volume(header: Any) -> bool:
    """Tell a volume from projections, a scout view or a screen capture."""
    kind = Plane(header).words("ImageType")
    placed = "ImagePositionPatient" in header or "PerFrameFunctionalGroupsSequence" in header
    return "RECON TOMO" in kind or (placed and not {"LOCALIZER", "TOMO"} & set(kind))


def _name(series: list[Any]) -> str:
    return f"{series[0].get('SeriesDescription', 'unnamed')} ({series[0].filename})"
