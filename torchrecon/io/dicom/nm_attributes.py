"""Attributes of a DICOM NM file that may be absent, empty, single, many or private."""

from typing import Any

import numpy as np

from torchrecon.errors import InputError

GE = "GEMS_GENIE_1"


def has(item: Any, name: str) -> bool:
    """Return whether an attribute is present and not empty."""
    return item.get(name) not in (None, "", [])


def required(item: Any, name: str) -> Any:
    """Return an attribute that the file must have."""
    if not has(item, name):
        raise InputError(f"The file has no {name}. Export it again with all its attributes.")
    return item.get(name)


def numbers(item: Any, name: str) -> np.ndarray:
    """Return the values of a numeric attribute, of which there may be none."""
    return np.atleast_1d(item.get(name) if has(item, name) else []).astype(float)


def per_frame(dataset: Any, name: str, count: str = "") -> np.ndarray:
    """Return a frame index vector, from 0. It may be absent if the attribute `count` is 1."""
    frames = int(dataset.NumberOfFrames)
    if not has(dataset, name) and not (count and int(dataset.get(count) or 1) > 1):
        return np.zeros(frames, int)
    vector = np.atleast_1d(required(dataset, name)).astype(int) - 1
    if len(vector) != frames or vector.min() < 0:
        raise InputError(f"{name} must number each of the {frames} frames from 1. Export it again.")
    return vector


def private(item: Any, group: int, creator: str, element: int) -> Any:
    """Return the value of a maker's own attribute, or None. Its creator may have been removed."""
    if creator in item.private_creators(group):
        block = item.private_block(group, creator)
        return block[element].value if element in block else None
    unclaimed = (group, 0x10) not in item and (group, 0x1000 + element) in item
    return item[group, 0x1000 + element].value if unclaimed else None


def detector_items(dataset: Any, heads: int) -> list[Any]:
    """Return the item of each head, which is empty if the file leaves it out."""
    return [*(dataset.get("DetectorInformationSequence") or []), *[{}] * heads][:heads]
