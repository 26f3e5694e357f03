"""The input function of a fit, in the tissue's unit and decay state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from torchrecon.errors import InputError
from torchrecon.io.arrays.containers import format_of
from torchrecon.io.files import user_path
from torchrecon.io.stored.results import read_result_blood, result_in
from torchrecon.io.units import activity_factor
from torchrecon.kinetics import InputFunction
from torchrecon.kinetics.blood_models import BloodFit
from torchrecon.kinetics.blood_samples import missed_peak
from torchrecon.kinetics.convolution import Convolution
from torchrecon.kinetics.input_function import LIKELY_UPTAKE
from torchrecon.workflows.fitting.calibration import CURES, is_uncalibrated, may_be_uncalibrated
from torchrecon.workflows.fitting.options import FitOptions, about
from torchrecon.workflows.fitting.population import FENG, samples_of, scaled_population
from torchrecon.workflows.fitting.tissue import Tissue

_SHORTEST_SCAN = 200.0  # s. Below it, times may well be minutes.


@dataclass(frozen=True, eq=False)
class Input:
    """An input function, what was assumed for it, and the models of its fractions."""

    blood: InputFunction
    notices: tuple[str, ...] = ()
    fits: Sequence[BloodFit] = ()


def read_input(options: FitOptions, tissue: Tissue) -> Input:
    """Return the blood of `population=`, of `blood=`, of `blood_mask=` or of a result.h5."""
    source = options.blood if options.population is None else options.population
    if options.blood_models and (not isinstance(source, str | list) or source == FENG):
        raise InputError(
            f"{next(iter(options.blood_models))}= fits the samples in a blood file, and the "
            "input is none. Leave it out."
        )
    with about(tissue.file if source is None or source == FENG else source):
        if options.population is None:
            found = _blood_of(options, tissue)
        else:
            found = Input(*scaled_population(options, tissue))
        blood, notices = found.blood, found.notices
        if tissue.blood_pool is None and options.population is None:
            corrected = options.blood_decay_corrected is not False
            blood, of_clock = tissue.clock.blood(blood, corrected, tissue.units)
            notices += of_clock
        last, end = float(blood.time[-1]), float(tissue.frames.end[-1])
        if options.extrapolate:
            blood = blood.extrapolated(end)
        blood.check_covers(tissue.frames)
    if last < 0.999 * end:
        how = "continued by an exponential" if options.extrapolate else "held at its last value"
        notices += (f"The blood ends at {last:g} s, and is {how} to the scan's end at {end:g} s.",)
    if not isinstance(source, str | list):  # the reader of files has looked already
        notices += missed_peak(blood)
    notices += (*_check_times(blood, tissue), *_check_levels(blood, tissue, options))
    return Input(blood, notices, found.fits)


def _blood_of(options: FitOptions, tissue: Tissue) -> Input:
    if tissue.blood_pool is not None:
        pool, frames = tissue.blood_pool
        blood = InputFunction.from_region(pool[:, None], torch.ones(1), frames, units=tissue.units)
        return Input(
            blood, ("The input is a blood pool of the image, not corrected for metabolites.",)
        )
    if options.blood is None:
        return Input(_stored_blood(tissue))
    notices: tuple[str, ...] = ()
    fits: list[BloodFit] = []
    if isinstance(options.blood, InputFunction):
        blood = _converted(options.blood, options.blood_units, tissue.units)
    elif isinstance(options.blood, str | list):
        samples = samples_of(options, tissue)
        blood, notices, fits = samples.input_function(tissue.units, options.blood_models)
    else:
        raise InputError(
            "blood must be a file, a list of files or a torchrecon.kinetics.InputFunction."
        )
    if tissue.units is None:
        notices += (f"{tissue.source} declares no unit: it is taken to be the blood's.",)
    return Input(blood, notices, fits)


def _converted(blood: InputFunction, declared: str | None, target: str | None) -> InputFunction:
    own = declared or blood.units
    return replace(blood.scaled(activity_factor(own, target)), units=own and (target or own))


def _stored_blood(tissue: Tissue) -> InputFunction:
    file = tissue.file and result_in(user_path(tissue.file))
    blood = read_result_blood(file) if file and format_of(file) == "hdf5" else None
    if blood is not None:
        return replace(blood, units=tissue.units)
    raise InputError(
        "No blood data were given, and this model needs a plasma input function. Give "
        "blood=FILE, a table with the columns time and plasma_radioactivity. Without blood, use a "
        "reference region, as in model=srtm2 reference=cerebellum."
    )


def _check_times(blood: InputFunction, tissue: Tissue) -> tuple[str, ...]:
    end = float(tissue.frames.end[-1])
    if end > _SHORTEST_SCAN:
        return ()
    cure = "If its times are minutes, say so in the heading, as in 'frame_start [min]'."
    if tissue.names and 30 < blood.time[-1] / end < 120 and tissue.volume is None:
        raise InputError(
            f"{tissue.source}: the scan ends at {end:g} s, but the blood runs to "
            f"{blood.time[-1]:g} s. {cure} If not, cut the blood short."
        )
    return (f"The scan lasts only {end:g} s. {cure}",)


def _check_levels(blood: InputFunction, tissue: Tissue, options: FitOptions) -> tuple[str, ...]:
    """Refuse levels that only different units explain, unless both units are declared."""
    seconds = tissue.frames.duration
    areas = seconds.to(tissue.curves) @ tissue.curves.nan_to_num(0, 0, 0)
    bright = areas.sort().values[int(0.98 * (len(areas) - 1))]
    uptake = float(bright / (seconds @ Convolution(blood, tissue.frames).plasma))
    both_declared = blood.units and tissue.units
    if uptake <= 0 or LIKELY_UPTAKE[0] < uptake < LIKELY_UPTAKE[1]:
        return ()
    finding = f"The tissue curves are {uptake:.3g} times as high as the plasma"
    if is_uncalibrated(tissue.volume) and tissue.blood_pool is None:
        raise InputError(f"{tissue.source} is not calibrated. {finding}. {CURES}")
    # A unit that only the options declare is a guess, and has not explained the levels.
    is_vouched_for = both_declared and not options.units
    if may_be_uncalibrated(tissue.volume) and tissue.blood_pool is None and not is_vouched_for:
        raise InputError(
            f"{tissue.source} seems not to be calibrated. {finding}. {CURES} If the scan's factors "
            "did hold the calibration, the units differ: declare both, as in units=Bq/mL "
            "blood_units=kBq/mL."
        )
    if both_declared:
        return (f"{finding}. Check the declared units, and that the tissue is calibrated.",)
    raise InputError(
        f"{tissue.source}: {finding[0].lower()}{finding[1:]}, so their units seem to differ. "
        "Declare both, as in units=Bq/mL blood_units=kBq/mL, or in the sidecars. If the tissue "
        "is not calibrated, no unit helps: give its Bq/mL for a value of 1 as calibration=NUMBER."
    )
