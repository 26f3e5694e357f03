"""The angle and radius of each view of Interfile SPECT projections."""

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.interfile import simind
from torchrecon.io.interfile.dialects import is_simind, is_stir
from torchrecon.io.interfile.header import Header, parse_numbers, pick


def _each_head(header: Header, key: str, heads: int, default: str | None = None) -> list[str]:
    """Return a key's value for each head. Every energy window may repeat them."""
    values = header.every(key) or [header.text(key, default)]
    if len(set(values)) == 1:
        return values[:1] * heads
    if values != values[:heads] * (len(values) // heads):
        raise InputError(
            f"'{key}' has the values {values[:6]}, but needs one for each head: {heads}."
        )
    return values[:heads]


def view_degrees(header: Header, heads: int, views: int) -> np.ndarray:
    """Return each view's angle, anticlockwise from the top of the gantry."""
    key = "direction of rotation"
    if key not in header:
        header.notices.append(f"The header has no {key}: CW is assumed.")
    ways = [pick(key, each, ["CW", "CCW"]) for each in _each_head(header, key, heads, "CW")]
    signs = np.array([1 if way == "CCW" else -1 for way in ways])
    starts = _start_angles(header, signs)
    if len(set(starts % 360)) < heads:
        raise InputError(
            f"The header has {heads} detector heads, but not a 'start angle' for each. Add one "
            "line for each head, in the order of the data."
        )
    return (starts[:, None] + np.outer(signs, _step(header, views) * np.arange(views))).ravel()


def _start_angles(header: Header, signs: np.ndarray) -> np.ndarray:
    """Return each head's first angle, anticlockwise. `signs` is 1 for a head that turns that way.

    The standard counts it in the direction of rotation. Whatever that is, STIR counts
    anticlockwise and MedCon clockwise.
    """
    keys = [key for key in ("start angle", "first projection angle in data set") if key in header]
    if not keys:
        header.notices.append("The header has no start angle: 0 is assumed.")
        return np.zeros(len(signs))
    starts, *others = (
        np.array([parse_numbers(key, each)[0] for each in _each_head(header, key, len(signs))])
        for key in keys
    )
    if others and ((others[0] - starts) % 360).any():
        header.notices.append(
            f"'{keys[1]}' differs from 'start angle', which is used. If the image comes out "
            "turned, remove the line 'start angle'."
        )
    if is_stir(header):
        return starts
    if "medcon" in header.word("conversion program"):
        return -starts
    if (starts % 180).any():
        header.notices.append(
            f"'{keys[0]}' is counted from the top in the direction of rotation. Programs differ "
            "in this, so check that the image is upright."
        )
    return signs * starts


def _step(header: Header, views: int) -> float:
    """Return the degrees between views. Some writers give the arc from the first to the last."""
    extent = header.number("extent of rotation")
    if extent <= 0:
        raise InputError(f"'extent of rotation' must be positive degrees, not {extent:g}.")
    standard, inclusive = extent / views, extent / max(views - 1, 1)
    if extent % 360 and views > 16 and standard * 80 % 1 and not inclusive * 2 % 1:
        header.notices.append(
            f"{views} views over {extent:g} degrees are taken to be {inclusive:g} degrees apart, "
            "with one at each end of the arc."
        )
        return inclusive
    return standard


def view_radii(header: Header, heads: int, views: int) -> np.ndarray | None:
    """Return each view's radius in mm, if the header has it."""
    if is_simind(header) and not is_stir(header) and "radii" not in header:
        return simind.radii(header, heads * views)
    orbit = header.choice("orbit", ["circular", "non-circular"], "circular")
    key = "radii" if "radii" in header else "radius"
    if key not in header:
        return None
    if len(header.every(key)) == heads * views:
        return np.array([parse_numbers(key, each)[0] for each in header.every(key)])
    radii = [parse_numbers(key, each) for each in _each_head(header, key, heads)]
    # The standard has no key for a radius a view. Only STIR's dialect has.
    if orbit != "circular" and max(map(len, radii)) == 1 and not is_stir(header):
        header.notices.append(
            "The orbit is non-circular, so its one radius is not used. A blur needs one for each "
            "view: give radius, or add 'radii := {150, 151, ...}'."
        )
        return None
    if any(len(each) != views and (len(each) > 1 or orbit != "circular") for each in radii):
        raise InputError(
            f"The orbit is {orbit}, and '{key}' has {len(radii[0])} values for {views} "
            "projections. Give one for each, as 'radii := {150, 151, ...}'."
        )
    found = np.concatenate([np.broadcast_to(each, views) for each in radii])
    return found if found.any() else None


def check_centre(header: Header) -> None:
    """Refuse a centre of rotation whose offset has not been corrected."""
    kinds = {
        pick("Centre_of_rotation", each, ["Corrected", "Single_value"])
        for each in header.every("centre of rotation")
    }
    if kinds == {"Corrected"}:
        return
    for key in ("X_offset", "Y_offset"):
        if any(any(parse_numbers(key, each)) for each in header.every(key)):
            raise InputError(
                f"'{key}' is not 0, and an offset centre of rotation is not supported. Export "
                "projections that are corrected for it."
            )
