"""The entries of a blood sidecar that change what its samples mean: applied, or pointed out."""

import re

import numpy as np

from torchrecon.errors import InputError, check_positive
from torchrecon.io.tables.blood_columns import ACTIVITIES
from torchrecon.io.tables.headings import as_key
from torchrecon.io.tables.recording import Recording
from torchrecon.io.tables.sidecar import find_sidecar
from torchrecon.io.tables.sidecar_times import declared_half_life

_AVAILABLE = {
    "PlasmaAvail": ("plasma", "parent_plasma"),
    "WholeBloodAvail": ("whole_blood",),
    "MetaboliteAvail": ("parent_fraction", "parent_plasma"),
}
_NOT_APPLIED = {
    "Haematocrit": "plasma is never worked out from it, as red cells may hold tracer too",
    "PlasmaFreeFraction": "K1, Ki and VT refer to all the parent in plasma, free or bound",
}


def apply_fields(
    recording: Recording, corrected: bool | None, half_life: float | None, undisperse: bool = True
) -> None:
    """Correct a recording as its sidecar asks. `corrected`, for decay, overrides the sidecar."""
    _check_available(recording)
    _drop_fillers(recording)
    _apply_density(recording)
    _correct_decay(recording, corrected, half_life)
    if undisperse:
        _correct_dispersion(recording)
    sidecar, path = recording.sidecar, recording.path
    for key, why in _NOT_APPLIED.items():
        if sidecar.get(key) is not None:
            recording.notices.append(f"{path}: {key} is not applied: {why}.")
    has_recovery = "hplcrecoveryfractions" in map(as_key, recording.headings)
    if has_recovery and not sidecar.flag("MetaboliteRecoveryCorrectionApplied"):
        recording.notices.append(
            f"{path}: hplc_recovery_fractions is not applied, and the sidecar does not say that "
            "the parent fraction is corrected for it. Correct it if the recovery changes in time."
        )


def _check_available(recording: Recording) -> None:
    for key, roles in _AVAILABLE.items():
        stated, curve = recording.sidecar.flag(key), recording.curves.get(roles[0])
        name = roles[0].replace("_", " ")
        if stated and not recording.curves.keys() & roles:
            recording.notices.append(f"{recording.path}: {key} is true, but it has no {name}.")
        elif stated is False and curve is not None:
            is_filler = np.ptp(curve.known.values) == 0
            if is_filler:
                del recording.curves[roles[0]]
            fate = "never changes, and is left out" if is_filler else "is filled in, and is used"
            recording.notices.append(f"{recording.path}: {key} is false. Its {name} {fate}.")


def _drop_fillers(recording: Recording) -> None:
    """Take a 0 for a missing value where the curve cannot have been 0, as it goes on later."""
    for role, curve in recording.curves.items():
        positive = np.flatnonzero(curve.values > 0)
        if not len(positive):
            continue
        rows = np.arange(len(curve.values))
        first = np.nanargmax(curve.values) if role in ACTIVITIES else 0
        last = len(rows) if curve.automatic else positive[-1]  # a pump that has stopped logs 0
        fillers = (curve.values == 0) & (rows >= first) & (rows < last)
        if fillers.any():
            recording.curves[role] = curve.scaled(np.where(fillers, np.nan, 1))
            recording.notices.append(
                f"{recording.path}: a {role.replace('_', ' ')} of 0 is taken for a missing value "
                f"in {fillers.sum()} of its rows, first at {curve.time[fillers][0]:g} s."
            )


def _apply_density(recording: Recording) -> None:
    """Turn whole blood for each gram into that for each mL. Plasma has another density."""
    unit = re.fullmatch(r"(.*)/\s*g", recording.units.get("whole_blood") or "")
    density = recording.sidecar.numbers("BloodDensity")
    others = [each or "" for role, each in recording.units.items() if role != "whole_blood"]
    if unit and density is not None and not any(each.endswith("g") for each in others):
        blood = recording.curves["whole_blood"]
        recording.curves["whole_blood"] = blood.scaled(check_positive("BloodDensity", density[0]))
        recording.units["whole_blood"] = f"{unit[1]}/mL"
        recording.notices.append(f"{recording.path}: whole blood was multiplied by BloodDensity.")


def _correct_decay(recording: Recording, corrected: bool | None, half_life: float | None) -> None:
    sidecar, path = recording.sidecar, recording.path
    if corrected is None:
        stated = map(sidecar.flag, ("DecayCorrected", "ImageDecayCorrected"))
        corrected = next((state for state in stated if state is not None), None)
    if corrected is None and recording.is_stir:
        recording.notices.append(
            f"{path} is taken to be corrected for decay, though STIR takes its plasma files not "
            "to be. Say which holds with blood_decay_corrected=true or false."
        )
    if corrected is not False or not recording.curves.keys() & ACTIVITIES:
        return
    if half_life is None:
        half_life = declared_half_life(find_sidecar(path) | sidecar, recording.notices)
    if half_life is None:
        raise InputError(
            f"{path}: the blood is not corrected for decay, but the half-life is not known. "
            "Give half_life=SECONDS."
        )
    for role in recording.curves.keys() & ACTIVITIES:
        curve = recording.curves[role]
        factors = 2 ** (curve.time / check_positive("half_life", half_life))
        recording.curves[role] = curve.scaled(factors)
    recording.notices.append(f"{path} was not corrected for decay: it now is, to time 0.")


def _correct_dispersion(recording: Recording) -> None:
    sidecar, path = recording.sidecar, recording.path
    state, constant = sidecar.flag("DispersionCorrected"), sidecar.numbers("DispersionConstant")
    activities = recording.curves.keys() & ACTIVITIES
    dense = [role for role in activities if recording.curves[role].is_dense]
    if state or (constant is not None and constant[0] == 0):
        return
    if constant is not None and dense and state is False:
        seconds = check_positive("DispersionConstant", constant[0])
        recording.curves |= {r: recording.curves[r].undispersed(seconds) for r in dense}
        recording.notices.append(f"{path} was corrected for a dispersion of {seconds:g} s.")
    elif constant is not None:
        why = "DispersionCorrected is not given" if dense else "the samples are too far apart"
        recording.notices.append(f"{path}: DispersionConstant is not applied, as {why}.")
    elif dense and state is False:
        recording.notices.append(
            f"{path} is not corrected for dispersion in the tubing, which widens the peak and "
            "biases K1. Add DispersionConstant, in s, to its sidecar, or give a fit dispersion=."
        )
