"""Parallel planes as one array: their order, their affine and their stored values."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pydicom
from nibabel import affines

from torchrecon.errors import InputError
from torchrecon.io.dicom.pixels import stored_pixels
from torchrecon.io.dicom.planes import Plane
from torchrecon.io.files import naming, parsing
from torchrecon.io.position import LPS_TO_RAS

_NEEDED = ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing", "Rows", "Columns")
_SHARED = ("Units", "DecayCorrection", "FrameOfReferenceUID")


def by_depth(planes: list[Plane]) -> dict[float, list[Plane]]:
    """Return the planes at each depth along their normal, from the least."""
    normal, found = np.cross(*_cosines(planes[0])), defaultdict(list)
    for plane in planes:
        found[round(float(_position(plane) @ normal), 2)].append(plane)
    return {depth: found[depth] for depth in sorted(found)}


def affine_of(stacks: Sequence[list[Plane]], depths: np.ndarray, notices: list[str]) -> np.ndarray:
    """Return the affine from (column, row, slice) to RAS+. A tilted gantry makes it a shear."""
    first = stacks[0][0]
    along_row, along_column = _cosines(first)
    origin, length = _position(first), _position(stacks[-1][0]) - _position(first)
    if len(stacks) > 1:
        step, shares = length / (len(stacks) - 1), (depths - depths[0]) / np.ptp(depths)
    else:
        step = np.cross(along_row, along_column) * float(first.get("SliceThickness") or 1)
        shares = np.zeros(1)
    height, width = map(float, first.get("PixelSpacing"))
    stray = max(
        np.abs(_position(plane) - origin - share * length).max()
        for share, stack in zip(shares, stacks, strict=True)
        for plane in stack
    )
    if stray > min(height, width) / 2:
        notices.append(f"Some planes lie up to {stray:.1f} mm off the grid, and are not moved.")
    return ras_affine([along_row * width, along_column * height, step], origin)


def ras_affine(steps: Sequence[np.ndarray], origin: np.ndarray) -> np.ndarray:
    """Return the affine to RAS+ of the steps of columns, rows and slices, and an origin, in LPS."""
    return np.diag([*LPS_TO_RAS, 1]) @ affines.from_matvec(np.column_stack(steps), origin)


def check_alike(planes: list[Plane]) -> None:
    """Refuse planes that are not slices of one grid."""
    first = planes[0]
    if first.words("SeriesType")[1:] == ["REPROJECTION"] or first.get("SamplesPerPixel", 1) != 1:
        raise InputError("These are pictures for viewing, not slices. Give the series of slices.")
    for name in _NEEDED:
        if lacking := next((plane for plane in planes if not plane.get(name)), None):
            raise InputError(f"{lacking.header.filename} has no {name}. Export the series again.")
    grids = {name: np.array([plane.get(name) for plane in planes], float) for name in _NEEDED[1:]}
    differing = [name for name, v in grids.items() if not np.allclose(v, v[0], atol=1e-3)]
    differing += [name for name in _SHARED if len({plane.get(name) for plane in planes}) > 1]
    if differing:
        raise InputError(f"{differing[0]} differs between the files. Give one series alone.")


def stored_values(grid: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the stored values of every plane. Each file is decoded once."""
    places = defaultdict(list)
    for place, plane in np.ndenumerate(grid):
        places[plane.header.filename].append((place, plane.frame or 0))
    data = np.empty(shape, np.float32)
    for file, wanted in places.items():
        with naming(file), parsing():
            pixels = stored_pixels(pydicom.dcmread(file)).reshape(-1, *shape[-2:])
        for place, frame in wanted:
            data[place] = pixels[frame]
    return data


def _position(plane: Plane) -> np.ndarray:
    return np.array(plane.get("ImagePositionPatient"), float)


def _cosines(plane: Plane) -> np.ndarray:
    return np.array(plane.get("ImageOrientationPatient"), float).reshape(2, 3)
