"""A DICOM CT series, with what only CT has: padding, uneven slices and a tube voltage."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.dicom.pet_values import note_loss, rescale_of
from torchrecon.io.dicom.planes import Plane, numbers_of
from torchrecon.io.dicom.stacks import affine_of, by_depth, check_alike, stored_values
from torchrecon.io.images.axes import oriented_volume
from torchrecon.io.limits import check_array
from torchrecon.io.volume import Volume

# The value that padding gets, as GE has it: far below air.
PADDING = -3024.0
_AIR = -1100, -900
# In mm. A wider gap between slices is missing files, or two ranges of the body.
_WIDEST_GAP = 25.0
_THINNEST_SLICE = 0.5


def ct_slices(planes: list[Plane]) -> list[list[Plane]] | None:
    """Return the planes at each depth, without any scout view, if they make one CT volume."""
    slices = [plane for plane in planes if "LOCALIZER" not in plane.words("ImageType")]
    if not slices or slices[0].get("Modality") != "CT":
        return None
    check_alike(slices)
    stacks = list(by_depth(slices).values())
    return None if min(map(len, stacks)) > 1 else stacks


def ct_volume(stacks: list[list[Plane]], notices: list[str]) -> Volume:
    """Return the volume of `ct_slices`, in Hounsfield units and evenly spaced."""
    planes = [stack[0] for stack in stacks]
    first = planes[0]
    if repeated := sum(len(stack) > 1 for stack in stacks):
        notices.append(f"{repeated} places have several slices. The first of each is used.")
    shape = len(planes), int(first.get("Rows")), int(first.get("Columns"))
    check_array(shape, 0, "The series")
    data = stored_values(np.array(planes, object), shape)
    for plane, values in zip(planes, data, strict=True):
        _to_hounsfield(plane, values)
    depths = np.array(list(by_depth(planes)))
    affine = affine_of([[plane] for plane in planes], depths, notices)
    if len(depths) > 2 and np.ptp(np.diff(depths)) > 0.05 * np.diff(depths).min():
        data = _evenly_spaced(data, depths, notices)
        affine[:3, 2] *= (len(depths) - 1) / (len(data) - 1)
    if agent := first.get("ContrastBolusAgent"):
        notices.append(f"The CT has a contrast agent ({agent}), which looks like bone.")
    note_loss(first, notices)
    kvp = _voltage(planes, notices)
    return replace(
        oriented_volume(data.T, affine, notices),
        units=rescale_of(first)[2],
        identity=first.identity(),
        kvp=kvp,
    )


def _to_hounsfield(plane: Plane, values: np.ndarray) -> None:
    """Rescale a plane's stored values in place."""
    slope, intercept, _ = rescale_of(plane)
    padded = _padded(plane, values)
    values *= slope
    values += intercept
    # Padding with the value of air cannot be told from air, and does no harm.
    values[padded & ((values < _AIR[0]) | (values > _AIR[1]))] = PADDING


def _padded(plane: Plane, stored: np.ndarray) -> np.ndarray:
    """Return the pixels that have a padding value, and reach the border through others that do."""
    from scipy import ndimage  # slow to import

    if (value := plane.get("PixelPaddingValue")) is None:
        return np.zeros(stored.shape, bool)
    # Writers mix up whether these attributes are signed.
    kind = np.int16 if plane.get("PixelRepresentation") else np.uint16
    limits = value, plane.get("PixelPaddingRangeLimit", value)
    whole = [int.from_bytes(v, "little") if isinstance(v, bytes) else int(v) for v in limits]
    low, high = np.sort(np.array(whole).astype(kind))
    patches, _ = ndimage.label((stored >= low) & (stored <= high))
    border = np.unique(np.concatenate([patches[[0, -1]], patches[:, [0, -1]]], axis=None))
    return np.isin(patches, border[border > 0])


def _evenly_spaced(data: np.ndarray, depths: np.ndarray, notices: list[str]) -> np.ndarray:
    """Interpolate between the slices at their least spacing, from the first to the last."""
    gaps = np.diff(depths)
    if gaps.max() > _WIDEST_GAP:
        raise InputError(
            f"There is a gap of {gaps.max():g} mm between two slices: files are missing. Export "
            "the whole series again."
        )
    step = max(gaps.min(), np.median(gaps) / 4, min(_THINNEST_SLICE, np.median(gaps)))
    even = np.linspace(depths[0], depths[-1], round(np.ptp(depths) / step) + 1)
    check_array((len(even), *data.shape[1:]), 0, "The series")
    out = np.empty((len(even), *data.shape[1:]), data.dtype)
    for (below, above), (low, high) in zip(pairwise(data), pairwise(depths), strict=True):
        for index in np.flatnonzero((even >= low) & (even <= high)):
            out[index] = below + (above - below) * ((even[index] - low) / (high - low))
    notices.append(
        f"The slices are {gaps.min():g} to {gaps.max():g} mm apart, and were interpolated to an "
        "even spacing. If they should be even, files are missing."
    )
    return out


def _voltage(planes: list[Plane], notices: list[str]) -> float | None:
    stated = numbers_of(planes, "KVP")
    stated = stated[stated > 0]
    if len(set(stated)) > 1:
        notices.append(f"KVP varies from {stated.min():g} to {stated.max():g}: the median is used.")
    return float(np.median(stated)) if len(stated) else None
