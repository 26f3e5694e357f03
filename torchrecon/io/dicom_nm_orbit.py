"""The angle, radius and time of each frame of a DICOM NM TOMO file."""

from typing import Any

import numpy as np

from torchrecon.errors import InputError


def orbit_fields(dataset: Any, chosen: np.ndarray, notices: list[str]) -> dict[str, Any]:
    """Return `angles`, and where they are known `radius` and the times, of the chosen frames."""
    head = per_frame(dataset, "DetectorVector", "NumberOfDetectors")[chosen]
    turn = per_frame(dataset, "RotationVector", "NumberOfRotations")[chosen]
    step = per_frame(dataset, "AngularViewVector")[chosen]
    counted = "AngularViewVector" in dataset
    rotations = list(required(dataset, "RotationInformationSequence"))
    if turn.max() >= len(rotations):
        raise InputError(
            f"The frames belong to {turn.max() + 1} rotations, but RotationInformationSequence "
            f"describes {len(rotations)}. Export the file again."
        )
    _check_one_bed(rotations)
    heads = int(head.max()) + 1
    detectors: list[Any] = [*(dataset.get("DetectorInformationSequence") or []), *[{}] * heads]
    # Some cameras list one rotation for each head.
    by_head = not turn.any() and len(rotations) == heads > 1
    # Heads cannot share a place, so a start angle that they all have is only a placeholder.
    starts = [float(each.StartAngle) % 360 for each in detectors if _has(each, "StartAngle")]
    placeholder = len(starts) > 1 == len(set(starts))
    degrees, radius, start, duration = np.zeros((4, len(head)))
    clock = 0.0
    for t in np.unique(turn):
        for h in np.unique(head[turn == t]):
            frames = (turn == t) & (head == h)
            view = step[frames] - step[frames].min() if counted else np.arange(frames.sum())
            rotation = rotations[h if by_head else t]
            turned = _signed_step(rotation, len(view)) * view
            if _has(detectors[h], "StartAngle") and not placeholder:
                later = _start(rotation) - _start(rotations[0]) if t else 0.0
                first = float(detectors[h].StartAngle) + later
            else:
                first = float(required(rotation, "StartAngle"))
                first += 0 if by_head else h * _head_spacing(rotation, heads, len(view), notices)
            degrees[frames] = first + turned
            radius[frames] = _radii(detectors[h], rotation, view, int(step[frames].min()))
            duration[frames] = float(rotation.get("ActualFrameDuration") or 0) / 1000
            start[frames] = clock + view * duration[frames]
        clock = float((start + duration).max())
    # DICOM's 0 is behind the patient, and the project's is in front.
    fields = {"angles": np.radians((degrees + 180) % 360)}
    fields |= {"radius": radius} if (radius > 0).all() else {}
    fields |= {"view_duration": duration} if (duration > 0).all() else {}
    if turn.any() and "view_duration" in fields:
        fields["view_start"] = start
        notices.append("The views of the rotations are taken to follow each other without a pause.")
    return fields


def required(item: Any, name: str) -> Any:
    """Return an attribute that the file must have."""
    if not _has(item, name):
        raise InputError(f"The file has no {name}. Export it again with all its attributes.")
    return item.get(name)


def per_frame(dataset: Any, name: str, count: str = "") -> np.ndarray:
    """Return a frame index vector, from 0. It may be absent if the attribute `count` is 1."""
    frames = int(dataset.NumberOfFrames)
    if not _has(dataset, name) and not (count and int(dataset.get(count) or 1) > 1):
        return np.zeros(frames, int)
    vector = np.atleast_1d(required(dataset, name)).astype(int) - 1
    if len(vector) != frames or vector.min() < 0:
        raise InputError(f"{name} must number each of the {frames} frames from 1. Export it again.")
    return vector


def _has(item: Any, name: str) -> bool:
    return item.get(name) not in (None, "", [])


def _check_one_bed(rotations: list[Any]) -> None:
    places = [float(each.TableTraverse) for each in rotations if _has(each, "TableTraverse")]
    if places and np.ptp(places) > 1:
        raise InputError(
            f"The rotations are at several bed positions (TableTraverse {places} mm), which is "
            "not supported. Export each position as its own file."
        )


def _start(rotation: Any) -> float:
    return float(rotation.get("StartAngle") or 0)


def _signed_step(rotation: Any, views: int) -> float:
    """Return the degrees from one view to the next; CC counts up."""
    direction = required(rotation, "RotationDirection")
    if direction not in ("CW", "CC", "CCW"):
        raise InputError(f"RotationDirection must be CW or CC, not {direction!r}.")
    step = rotation.get("AngularStep") or float(required(rotation, "ScanArc")) / views
    return abs(float(step)) * (-1 if direction == "CW" else 1)


def _head_spacing(rotation: Any, heads: int, views: int, notices: list[str]) -> float:
    """Return the degrees between heads that have no start angle, if they share a whole turn."""
    if heads == 1:
        return 0.0
    arc = _signed_step(rotation, views) * views
    if abs(abs(arc) * heads - 360) > 1:
        raise InputError(
            f"The file has {heads} detectors, but no StartAngle for each, so the angle between "
            "them is unknown. Add it to each item of DetectorInformationSequence."
        )
    notice = "The detectors have no StartAngle each: they are taken to be evenly spaced."
    notices += [] if notice in notices else [notice]
    return arc


def _radii(detector: Any, rotation: Any, view: np.ndarray, first: int) -> np.ndarray | float:
    """Return the radius of each view in mm, from either sequence, or 0 if it is unknown."""
    item = detector if _has(detector, "RadialPosition") else rotation
    if not _has(item, "RadialPosition"):
        return 0.0
    radii = np.atleast_1d(item.get("RadialPosition")).astype(float)
    if len(radii) == 1:
        return radii[0]
    if len(radii) <= view.max():
        raise InputError(
            f"RadialPosition has {len(radii)} values for {view.max() + 1} views. Export it again."
        )
    return radii[view + first if len(radii) > view.max() + first else view]
