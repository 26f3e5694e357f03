"""Sinograms whose axes are stored in another order."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchrecon.errors import InputError, check_choice

_ORDERS = {"pet": ("frames", "slices", "views", "bins"), "spect": ("views", "rows", "bins")}
_SYNONYMS = {"angles": "views", "planes": "slices", "times": "frames", "radials": "bins"}
_UNSUPPORTED = {"tof": "time-of-flight", "segment": "fully 3D", "ring": "fully 3D"}


def axis_names(axes: str | Sequence[str], modality: str) -> tuple[str, ...]:
    """Return the checked names in a list, or in text such as `bins,views,frames`."""
    words = axes.strip("[]()").replace(",", " ").split() if isinstance(axes, str) else axes
    names = []
    for word in (str(each).lower() for each in words):
        for start, kind in _UNSUPPORTED.items():
            if word.startswith(start):
                raise InputError(
                    f"The axis {word} makes this a {kind} sinogram, which is not supported. "
                    "Sum the time-of-flight bins and rebin to 2D slices (SSRB or FORE) first."
                )
        plural = word.removesuffix("s") + "s"
        names.append(check_choice("axis", _SYNONYMS.get(plural, plural), _ORDERS[modality]))
    needed = _ORDERS[modality][-2 if modality == "pet" else 0 :]
    if len(set(names)) != len(names) or not set(needed) <= set(names):
        raise InputError(f"axes must name each axis once, {' and '.join(needed)} among them.")
    return tuple(names)


def reorder_sinograms(scan: dict[str, Any], names: tuple[str, ...], modality: str) -> None:
    """Bring counts, factors and background from the stored order `names` to the project's."""
    shape = np.shape(scan["counts"])
    if len(shape) != len(names):
        raise InputError(f"axes names {len(names)} axes, but counts has shape {tuple(shape)}.")
    order = _ORDERS[modality]
    order = tuple(name for name in order if name != "slices" or name in names)
    sizes = dict(zip(names, shape, strict=True))
    for field in ("counts", "factors", "background"):
        if scan.get(field) is not None and np.size(scan[field]) > 1:
            array = np.asarray(scan[field])
            scan[field] = _arranged(array, _axes_of(field, array.shape, sizes, order), order)


def _arranged(array: np.ndarray, names: Sequence[str], order: Sequence[str]) -> np.ndarray:
    """Return an array whose axes are `names` with the axes `order`; new ones have size 1."""
    names = [*names, *(name for name in order if name not in names)]
    padded = array.reshape(array.shape + (1,) * (len(names) - array.ndim))
    return padded.transpose([names.index(name) for name in order])


def _axes_of(
    field: str, shape: tuple[int, ...], sizes: dict[str, int], order: tuple[str, ...]
) -> list[str]:
    """Name the axes of a correction: one sinogram's, or as NumPy or MATLAB would broadcast it."""
    stored, count = list(sizes), len(shape)
    innermost = [name for name in stored if name in order[-count:]]
    for names in (innermost, stored[-count:], stored[:count]):
        if len(names) == count and all(
            size in (1, sizes[name]) for name, size in zip(names, shape, strict=True)
        ):
            return names
    raise InputError(
        f"{field} has shape {shape}, which does not fit counts of shape {tuple(sizes.values())} "
        f"with axes {', '.join(stored)}. Store both with their axes in the same order."
    )
