"""What the header of a 3D PET scan says of its tracer, its windows and its bed."""

import math
from typing import Any

from torchrecon.errors import InputError
from torchrecon.geometry.patient import GANTRY_AXES
from torchrecon.io.interfile.header import Header, parse_numbers
from torchrecon.io.interfile.image_times import half_life_in, wall_clock
from torchrecon.io.interfile.stated import note_counts, note_position
from torchrecon.io.wall_clock import time_zero_notice, wait_since
from torchrecon.physics.hounsfield import ANNIHILATION_KEV

_ENDS = {"headin": "HF", "feetin": "FF"}
_SIDES = {"supine": "S", "prone": "P", "right": "DR", "left": "DL"}


def acquisition_fields(header: Header, *, decay_corrected: bool = False) -> dict[str, Any]:
    """Return the fields of a `Study` that are stated. What has no field gets a notice."""
    _check_gantry(header)
    half_life = half_life_in(header)
    _note_clock(header, half_life, decay_corrected=decay_corrected)
    note_counts(header)
    position = noted_position(header)
    _note_losses(header)
    window = stated_number(header, "coincidence window width (ns)")
    fields = {
        "half_life": None if decay_corrected else half_life,
        "energy_range": energy_range(header),
        "energy_resolution": _energy_resolution(header),
        "coincidence_window": window and 1000 * window,
        "patient_position": position,
    }
    return {name: value for name, value in fields.items() if value is not None}


def noted_position(header: Header) -> str | None:
    """Return how the patient lies, with a notice of what follows from it."""
    if position := patient_position(header):
        header.notices.append(
            f"The patient lies {position}, which places the NIfTI. Arrays keep the scanner's axes: "
            "seen from the bed, x runs right, y down and z out of the gantry."
        )
    else:
        note_position(header)
    return position


def patient_position(header: Header) -> str | None:
    """Return how the patient lies, by DICOM's code such as `HFS`, if the header says."""
    end, side = header.word("patient orientation"), header.word("patient rotation")
    if end in _ENDS:
        return _ENDS[end] + _SIDES[side] if side in _SIDES else None
    return end.upper() if end.upper() in GANTRY_AXES else None


def stated_number(header: Header, *keys: str) -> float | None:
    """Return the first key's number that is positive. STIR writes -1 or 0 for what is unknown."""
    texts = ((key, header.starting(key)) for key in keys)
    values = (parse_numbers(key, text)[0] for key, text in texts if text)
    return next((value for value in values if value > 0), None)


def energy_range(header: Header) -> tuple[float, float] | None:
    """Return the energy window in keV."""
    if header.count("number of energy windows", 1, minimum=0) > 1:
        raise InputError("The scan has several energy windows. Export the photopeak's alone.")
    low, high = (stated_number(header, f"energy window {end} level") for end in ("lower", "upper"))
    return None if low is None or high is None else (low, high)


def _energy_resolution(header: Header) -> float | None:
    """Return the FWHM as a share at 511 keV. It falls with the root of the energy."""
    share = stated_number(header, "energy resolution")
    energy = stated_number(header, "reference energy") or ANNIHILATION_KEV
    if share is None:
        return None
    return (share / 100 if share >= 1 else share) * math.sqrt(energy / ANNIHILATION_KEV)


def _check_gantry(header: Header) -> None:
    start = header.number("start horizontal bed position (mm)", 0)
    travel = abs(header.number("end horizontal bed position (mm)", start) - start)
    motion = header.word("horizontal bed translation")
    if motion.startswith("continuous"):
        raise InputError(
            "The bed moved during the scan ('horizontal bed translation'), which is not modelled. "
            "Only a scan of one bed position can be read."
        )
    if travel > 1:
        header.notices.append(
            f"The bed's start and end are {travel:g} mm apart, but it is taken to stand still."
        )
    if tilt := header.number("gantry tilt angle (degrees)", 0):
        header.notices.append(f"The gantry is tilted by {tilt:g} degrees, and so is the image.")


def _note_clock(header: Header, half_life: float | None, *, decay_corrected: bool) -> None:
    began, stated = wall_clock(header, "study"), wall_clock(header, "tracer injection")
    wait = wait_since(stated, began, half_life, header.notices)
    corrects = half_life is not None and not decay_corrected
    header.notices.append(time_zero_notice(wait, corrects_decay=corrects))


def _note_losses(header: Header) -> None:
    branching = stated_number(header, "isotope branching factor", "radionuclide branching factor")
    if branching not in (None, 1):
        header.notices.append(
            f"Neither dead time nor the branching factor of {branching:g} is corrected for."
        )
    for key in ("GIM loss fraction", "PDR loss fraction"):
        if (share := header.number(key, 1)) not in (0, 1):
            header.notices.append(f"The '{key}' of {share:g} is not corrected for.")
