"""The angle, radius and time of each frame of a DICOM NM TOMO file (PS3.3 C.8.4.11, C.8.4.12)."""

import math
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.dicom.nm_attributes import detector_items, has, numbers, per_frame, required
from torchrecon.io.dicom.nm_ge import radius_offsets
from torchrecon.io.dicom.nm_patient import seconds_after_injection

# A "rotation" ends only when the gantry reverses or the bed moves, so one can hold many turns.
_SEVERAL_TURNS = 540
_SAME_ANGLE = 5


def orbit_fields(dataset: Any, chosen: np.ndarray, notices: list[str]) -> dict[str, Any]:
    """Return `angles`, and where they are known `radius` and the times, of the chosen frames."""
    head = per_frame(dataset, "DetectorVector", "NumberOfDetectors")[chosen]
    turn = per_frame(dataset, "RotationVector", "NumberOfRotations")[chosen]
    rotations = list(required(dataset, "RotationInformationSequence"))
    if turn.max() >= len(rotations):
        raise InputError(
            f"The frames belong to {turn.max() + 1} rotations, but RotationInformationSequence "
            f"describes {len(rotations)}. Export the file again."
        )
    detectors = detector_items(dataset, int(head.max()) + 1)
    # Some cameras list one rotation for each head.
    by_head = not turn.any() and len(rotations) == len(detectors) > 1
    own_starts = _own_starts(detectors, rotations, by_head, notices)
    sweeps = {
        (t, h): (turn == t) & (head == h) for t, h in sorted(set(zip(turn, head, strict=True)))
    }
    number, view = _view_numbers(dataset, chosen, list(sweeps.values()))
    degrees, turned, radius, duration = np.zeros((4, len(head)))
    for (t, h), frames in sweeps.items():
        rotation, views = rotations[h if by_head else t], int(view[frames].max()) + 1
        step = _signed_step(rotation, views, len(detectors), notices)
        if own_starts:
            first = own_starts[h] + (_start(rotation) - _start(rotations[0]) if t else 0)
        else:
            first = float(required(rotation, "StartAngle"))
            first += _head_offset(detectors, h, step * views, notices)
        if t == 0:
            _compare_orientation(detectors[h], first, notices)
        turned[frames] = step * view[frames]
        degrees[frames] = first + turned[frames]
        items = (detectors[h], rotation) if len(detectors) > 1 else (rotation, detectors[h])
        radius[frames] = _radii(items, number[frames], view[frames], number.max() + 1, notices)
        duration[frames] = float(rotation.get("ActualFrameDuration") or 0) / 1000
    # DICOM's 0 is behind the patient, and the project's is in front.
    fields: dict[str, Any] = {"angles": np.radians((degrees + 180) % 360)}
    if (radius > 0).all():
        fields["radius"] = radius + radius_offsets(dataset, head, turn, view, notices)
    fields |= {"view_duration": duration} if (duration > 0).all() else {}
    if turn.any() or abs(turned).max() >= _SEVERAL_TURNS:
        fields |= _times(turn, view, duration, notices)
    whole = float(np.bincount(head, duration).max())  # the heads acquire together
    start = seconds_after_injection(dataset, whole, notices)
    if "view_start" in fields:
        fields["view_start"] += start
        return fields
    if len(detectors) > 1 and (duration > 0).all():
        fields["frame_duration"] = whole
    return fields | ({"frame_start": start} if start else {})


def _view_numbers(
    dataset: Any, chosen: np.ndarray, sweeps: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each frame's number in the file, and its steps from the start of its head's sweep."""
    number = per_frame(dataset, "AngularViewVector")[chosen]
    for frames in sweeps:
        if not has(dataset, "AngularViewVector"):
            number[frames] = np.arange(frames.sum())
        elif len(set(number[frames])) < frames.sum():
            raise InputError(
                "AngularViewVector repeats a view within one energy window, detector and "
                "rotation, so the frames cannot be placed. Export the file again."
            )
    view, ends = number.copy(), {number[frames].max() + 1 for frames in sweeps}
    for frames in sweeps:
        # Some cameras count on from the sweep before. Any other late start is missing views.
        if number[frames].min() in ends:
            view[frames] -= number[frames].min()
    return number, view


def _start(item: Any) -> float:
    return float(item.get("StartAngle") or 0)


def _apart(first: float, second: float) -> bool:
    return abs(math.remainder(first - second, 360)) > _SAME_ANGLE


def _own_starts(
    detectors: list[Any], rotations: list[Any], by_head: bool, notices: list[str]
) -> list[float]:
    """Return the start angle of each head, or nothing if the file does not have one for each."""
    leader = detectors[0] if has(detectors[0], "StartAngle") else rotations[0]
    for items in ([leader, *detectors[1:]], *([rotations] if by_head else [])):
        starts = [_start(each) for each in items if has(each, "StartAngle")]
        # Heads cannot share a place, so a start angle that they all have is only a placeholder.
        if len({start % 360 for start in starts}) < len(items):
            continue
        shared = _start(rotations[0])
        if has(rotations[0], "StartAngle") and all(_apart(each, shared) for each in starts):
            notices.append(
                f"The rotation's StartAngle is {shared:g}, but the detectors have {starts}, which "
                "is used. Check that the image is not turned."
            )
        return starts
    return []


def _head_offset(detectors: list[Any], head: int, arc: float, notices: list[str]) -> float:
    """Return the degrees from the first head to one that has no start angle of its own."""
    if head == 0:
        return 0.0
    first, this = _facing(detectors[0]), _facing(detectors[head])
    if first is not None and this is not None and _apart(first, this):
        return this - first
    if abs(abs(arc) * len(detectors) - 360) > 1:
        raise InputError(
            f"The file has {len(detectors)} detectors, but no StartAngle for each, so the angle "
            "between them is unknown. Add it to each item of DetectorInformationSequence."
        )
    notices.append("The detectors have no StartAngle each: they are taken to be evenly spaced.")
    return head * arc


def _facing(detector: Any) -> float | None:
    """Return the angle from which a head's first frame is seen, if its orientation tells."""
    cosines = numbers(detector, "ImageOrientationPatient")
    if len(cosines) != 6 or abs(cosines[5]) < 0.5:
        return None
    left, back, _ = np.cross(cosines[3:], cosines[:3])
    return math.degrees(math.atan2(left, back))


def _compare_orientation(detector: Any, start: float, notices: list[str]) -> None:
    facing = _facing(detector)
    if facing is not None and _apart(facing, start):
        notices.append(
            f"A detector starts at {start % 360:g} degrees, but its ImageOrientationPatient is "
            f"that of {round(facing) % 360}. The start is used: check the image's sides."
        )


def _signed_step(rotation: Any, views: int, heads: int, notices: list[str]) -> float:
    """Return the degrees from one view to the next; CC counts up."""
    direction = required(rotation, "RotationDirection")
    if direction not in ("CW", "CC", "CCW"):
        raise InputError(f"RotationDirection must be CW or CC, not {direction!r}.")
    declared = int(rotation.get("NumberOfFramesInRotation") or views)
    if views > declared:
        notices.append(
            f"NumberOfFramesInRotation is {declared}, but a detector has {views} views: they are "
            "taken to go on in the same steps."
        )
    views = declared
    step = abs(float(rotation.get("AngularStep") or float(required(rotation, "ScanArc")) / views))
    if arc := abs(float(rotation.get("ScanArc") or 0)):
        # The arc may end at the last view or a step later, and be that of one head or of all.
        steps = arc / np.array([views, max(views - 1, 1), views * heads, max(views / heads, 1)])
        exact = float(steps[abs(steps - step).argmin()])
        # AngularStep is nominal: 128 steps of 2.8 would fall 1.6 degrees short of a turn.
        decimals = len(f"{step:g}".partition(".")[2])
        if decimals and abs(exact - step) < 0.51 * 10**-decimals:
            step = exact
        elif abs(exact - step) * views > 1:
            notices.append(
                f"ScanArc is {arc:g} degrees, which {views} views with an AngularStep of {step:g} "
                "do not make. The step is used."
            )
    return -step if direction == "CW" else step


def _radii(
    items: tuple[Any, Any], number: np.ndarray, view: np.ndarray, total: int, notices: list[str]
) -> np.ndarray | float:
    """Return the radius of each view in mm, from the first item that has it, or else 0."""
    listed = (numbers(item, "RadialPosition") for item in items)
    radii = next((each for each in listed if each.any()), np.zeros(1))
    if len(radii) == 1:
        return radii[0]
    if len(radii) == total:
        return radii[number]
    found = f"RadialPosition has {len(radii)} values for {view.max() + 1} views."
    if len(radii) <= view.max():
        raise InputError(f"{found} Export it again.")
    if len(radii) > view.max() + 1:
        notices.append(f"{found} The first ones are used.")
    return radii[view]


def _times(
    turn: np.ndarray, view: np.ndarray, duration: np.ndarray, notices: list[str]
) -> dict[str, np.ndarray]:
    """Return `view_start` of a scan that goes round more than once."""
    if not (duration > 0).all():
        notices.append("The rotations have no ActualFrameDuration, and are read as a static scan.")
        return {}
    start, clock = view * duration, 0.0
    for each in np.unique(turn):
        start[turn == each] += clock
        clock = (start + duration)[turn == each].max()
    notices.append("The views of the rotations are taken to follow each other without a pause.")
    return {"view_start": start}
