"""What the header of a scan says of its counts that is not modelled, and is told instead."""

from contextlib import suppress

from torchrecon.errors import InputError
from torchrecon.io.interfile.header import Header
from torchrecon.io.interfile.image_times import half_life_in

_FLAGS = {
    "decay corrected": "decay",
    "scatter corrected": "scatter",
    "attenuation corrected": "attenuation",
}
_LISTED = {"norm": "normalisation", "atten": "attenuation", "random": "randoms"}
_LISTED |= {"scatter": "scatter", "decay": "decay", "deadtime": "dead time"}
_NOT_CORRECTIONS = ("", "none", "arccorrection", "radialarc-correction")


def note_counts(header: Header) -> None:
    """Add a notice for each key that changes what the counts mean."""
    done = [name for key, name in _FLAGS.items() if _says(header, key, "y")]
    listed = header.text("applied corrections", "").strip("{} ").lower().split(",")
    done += [each.strip() for each in listed if "".join(each.split()) not in _NOT_CORRECTIONS]
    if done:
        header.notices.append(
            f"The data are already corrected for {' and '.join(done)}, so they are not Poisson "
            "counts. Do not correct them again."
        )
    if _says(header, "flood corrected", "n"):
        header.notices.append(
            "The header says 'flood corrected := N'. Give the camera's uniformity as factors."
        )
    if _says(header, "acquisition mode", "continuous"):
        header.notices.append(
            "The camera turned continuously, but each view is taken to stand still, the first at "
            "the start angle. The image may be turned by half a step."
        )
    for key in ("preprocessed", "PET data type"):
        for value in dict.fromkeys(header.every(key)):
            if value.lower() not in ("none", "n", "no", "emission"):
                header.notices.append(f"The header says '{key} := {value}'. Values are as stored.")
    if (factor := header.number("calibration factor", 1)) > 0 and factor != 1:
        header.notices.append(
            f"The 'calibration factor' of {factor:g} is not applied: it holds for another "
            "program's projector."
        )
    for way in ("horizontal", "vertical"):
        key = f"start {way} bed position (mm)"
        if position := header.number(key, 0):
            header.notices.append(
                f"'{key}' is {position:g}, but the image is centred on the scanner."
            )


def note_decay(header: Header) -> None:
    """Add a notice of a half-life. Only 3D PET applies it: other scans' factors may hold decay."""
    with suppress(InputError):
        if "decay" not in (corrected_for(header) or "") and (seconds := half_life_in(header)):
            header.notices.append(
                f"No half_life was given, and the header's {seconds:g} s is not applied. Unless "
                f"your factors hold the decay, add study.half_life={seconds:g} to correct for it."
            )


def note_position(header: Header) -> None:
    """Add a notice if the patient does not lie head first and supine."""
    usual = {"patient orientation": "headin", "patient rotation": "supine"}
    unusual = [
        header.text(key)
        for key, value in usual.items()
        if header.word(key) not in ("", "unknown", value)
    ]
    if unusual:
        header.notices.append(
            f"The patient lies {' and '.join(unusual)}. Interfile data keep the gantry's axes, so "
            "check left and right in the result."
        )


def corrected_for(header: Header, *more: str) -> str | None:
    """Return the data's own corrections, and `more`, as `Study.applied` names them."""
    flags = {"flood corrected": "normalisation", **_FLAGS}
    done = [name for key, name in flags.items() if _says(header, key, "y")]
    done += [name for word, name in _LISTED.items() if word in header.word("applied corrections")]
    return ", ".join(dict.fromkeys([*done, *more])) or None


def _says(header: Header, key: str, start: str) -> bool:
    """Tell whether the key begins so for any energy window or head."""
    return any(value.lower().startswith(start) for value in header.every(key))
