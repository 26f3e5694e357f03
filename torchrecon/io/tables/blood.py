"""The input function of a scan, from all the files that hold its blood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.files import naming, user_path
from torchrecon.io.tables.blood_columns import ACTIVITIES, ROLES, TIME
from torchrecon.io.tables.blood_fields import apply_fields
from torchrecon.io.tables.blood_files import file_in, files_beside, is_arterial, is_recording
from torchrecon.io.tables.recording import Recording, read_recording
from torchrecon.io.tables.selection import Select, checked_roles
from torchrecon.io.units import activity_factor
from torchrecon.kinetics.blood_models import BloodFit
from torchrecon.kinetics.blood_samples import Samples, input_of, missed_peak
from torchrecon.kinetics.input_function import InputFunction


def read_blood(
    path: str | Path | Sequence[str | Path],
    units: str | None = None,
    stored_units: str | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    select: Select = None,
    decay_corrected: bool | None = None,
    half_life: float | None = None,
    parent_fraction: str | None = None,
    plasma_ratio: str | None = None,
) -> tuple[InputFunction, tuple[str, ...]]:
    """Return the input function of a scan, and what was assumed in reading it.

    Args:
        path: A file, which is merged with the other recordings of its scan beside it; a folder
            with the files of one scan; or a list of exactly the files to merge.
        units: The unit to convert the curves to.
        stored_units: Their unit in the files, in place of what headings and sidecars declare.
        columns: The headings of columns with other names than ours, such as `{"time": "t0"}`.
        select: The scan, in a table of many, as for `read_curves`.
        decay_corrected: Whether the samples are. By default the files say, or else they are.
        half_life: In s, for samples that are not; by default that of the sidecars.
        parent_fraction: A model to fit to its samples: `hill`, `power`, `exponential` or `auto`.
        plasma_ratio: The same for plasma over whole blood: `constant`, `linear`, `exponential`
            or `auto`. By default both are linear between their samples.
    """
    samples = read_samples(
        path, stored_units, columns, select, decay_corrected=decay_corrected, half_life=half_life
    )
    models = {"parent_fraction": parent_fraction, "plasma_ratio": plasma_ratio}
    return samples.input_function(units, {k: v for k, v in models.items() if v})[:2]


@dataclass(frozen=True, eq=False)
class BloodSamples:
    """The samples of a scan, before they are made into an input function.

    Attributes:
        curves: The recordings of each curve by its role, such as `plasma`, all in `units`.
    """

    curves: dict[str, list[Samples]]
    units: str | None
    notices: tuple[str, ...]
    recordings: list[Recording]

    @property
    def has_plasma(self) -> bool:
        roles = self.curves.keys()
        return bool(roles & {"plasma", "parent_plasma"}) or roles >= {"whole_blood", "plasma_ratio"}

    def input_function(
        self, units: str | None, models: Mapping[str, str] | None = None
    ) -> tuple[InputFunction, tuple[str, ...], list[BloodFit]]:
        """Return the input function in `units`, what was assumed, and the fits of `models`."""
        first = self.recordings[0].path
        with naming(first):
            if not self.has_plasma:
                headings = ", ".join(self.recordings[0].headings[:8])
                raise InputError(
                    f"It has no plasma values: its columns are {headings}. Name the plasma column "
                    "plasma_radioactivity, or say which it is with blood_columns.plasma=HEADING. "
                    'If it is in another file, give "blood=[FILE,FILE]".'
                )
            blood, assumed, fits = input_of(self.curves, self.units, models)
        factor, converted = self.factor_to(units)
        subject = first if len(self.recordings) == 1 else "The blood"
        notices = (*self.notices, *(f"{subject} {sentence}" for sentence in assumed))
        notices += (*(fit.describe() for fit in fits), *converted, *missed_peak(blood))
        return blood.scaled(factor, units if self.units else None), notices, fits

    def factor_to(self, units: str | None) -> tuple[float, tuple[str, ...]]:
        """Return what converts the samples to `units`, and a notice of it."""
        first = self.recordings[0].path
        with naming(first):
            factor = activity_factor(self.units, units)
        if factor != 1:
            return factor, (f"Blood was converted from {self.units} to {units}.",)
        if units and not self.units:
            return factor, (f"{first} declares no unit: it is taken to be the tissue's, {units}.",)
        return factor, ()


def read_samples(
    path: str | Path | Sequence[str | Path],
    stored_units: str | None = None,
    columns: Mapping[str, str] | None = None,
    select: Select = None,
    *,
    decay_corrected: bool | None = None,
    half_life: float | None = None,
    undisperse: bool = True,
) -> BloodSamples:
    """Read files as `read_blood` does. Without `undisperse`, their DispersionConstant is idle."""
    recordings = _recordings(path, checked_roles(columns, (TIME, *ROLES.values())), select)
    for recording in recordings:
        apply_fields(recording, decay_corrected, half_life, undisperse)
    notices = [notice for recording in recordings for notice in recording.notices]
    with naming(recordings[0].path):
        curves, declared = _merged(recordings, notices)
    return BloodSamples(curves, stored_units or declared, tuple(notices), recordings)


def _recordings(
    path: str | Path | Sequence[str | Path], columns: dict[str, str], select: Select
) -> list[Recording]:
    if not isinstance(path, str | PathLike):
        if not path:
            raise InputError("The list of blood files is empty. Name at least one.")
        return [read_recording(user_path(str(each)), columns, select) for each in path]
    file = user_path(path)
    file = file_in(file) if file.is_dir() else file
    named = read_recording(file, columns, select)
    recordings = [named]
    for other in files_beside(file) if is_recording(file) or len(named.curves) == 1 else ():
        unused = f"{other.name} lies beside {file.name}, but is not used"
        try:
            found = read_recording(other, {}, select)
        except InputError as error:
            named.notices.append(f"{unused}: {error}")
            continue
        if is_recording(file) or is_recording(other):
            found.curves = {r: c for r, c in found.curves.items() if _adds(r, c, recordings)}
        elif len(found.curves) > 1 or any(found.curves.keys() & r.curves for r in recordings):
            found.curves = {}  # in a set such as PMOD's, each file has one curve of its own
        if found.curves and is_arterial(file) and is_arterial(other):
            recordings.append(found)
        else:
            named.notices.append(f'{unused}. To merge them, give "blood=[FILE,FILE]".')
    return recordings


def _adds(role: str, curve: Samples, recordings: list[Recording]) -> bool:
    """Tell whether a curve completes those that we have, and is no second version of one."""
    rivals = [each.curves[role].known for each in recordings if role in each.curves]
    time = curve.known.time
    return all(
        rival.is_continuous != curve.is_continuous
        or time[0] >= rival.time[-1]
        or time[-1] <= rival.time[0]
        for rival in rivals
    )


def _merged(
    recordings: list[Recording], notices: list[str]
) -> tuple[dict[str, list[Samples]], str | None]:
    """Return the recordings of each curve in one unit, and that unit."""
    declared = (each.units.get(role) for role in ACTIVITIES for each in recordings)
    unit = next(filter(None, declared), None)
    curves: dict[str, list[Samples]] = {}
    for recording in recordings:
        for role, curve in recording.curves.items():
            if _is_filler(role, curve, recordings):
                name = role.replace("_", " ")
                notices.append(f"{recording.path}: its {name} never changes, and is left out.")
                continue
            factor = _factor(recording, role, unit)
            # One moment must be one number, though one file gives it in s and another in minutes.
            time = curve.time.round(6) if len(recordings) > 1 else curve.time
            curves.setdefault(role, []).append(replace(curve.scaled(factor), time=time))
        if unit and recording.units and not any(recording.units.values()):
            notices.append(f"{recording.path} declares no unit: it is taken to be in {unit}.")
    if len(recordings) > 1:
        parts = (
            f"{', '.join(each.curves).replace('_', ' ')} from {each.path.name}"
            for each in recordings
        )
        notices.insert(0, f"The blood is merged: {'; '.join(parts)}.")
    return curves, unit


def _is_filler(role: str, curve: Samples, recordings: list[Recording]) -> bool:
    """Tell whether a column holds one number in place of a curve that another file has."""
    rivals = (each.curves[role].known.values for each in recordings if role in each.curves)
    values = curve.known.values
    return len(values) > 2 and not np.ptp(values) and any(map(np.ptp, rivals))


def _factor(recording: Recording, role: str, unit: str | None) -> float:
    try:
        return activity_factor(recording.units.get(role), unit)
    except InputError:
        raise InputError(
            f"The {role.replace('_', ' ')} of {recording.path.name} is in {recording.units[role]}, "
            f"but the other blood is in {unit}. Give all in one unit. An autosampler's count rate "
            "must be calibrated first."
        ) from None
