"""An input function from a population's curve, scaled to what was measured in one person."""

from dataclasses import replace

import numpy as np
import torch

from torchrecon.errors import InputError
from torchrecon.io.tables.blood import BloodSamples, read_samples
from torchrecon.io.tables.blood_columns import ACTIVITIES
from torchrecon.io.units import activity_factor, is_suv_by_weight
from torchrecon.kinetics import Frames, InputFunction
from torchrecon.kinetics.blood_models import BloodFit
from torchrecon.kinetics.blood_samples import Samples, joined
from torchrecon.kinetics.convolution import Convolution
from torchrecon.workflows.fitting.dose import unit_uptake
from torchrecon.workflows.fitting.options import FitOptions
from torchrecon.workflows.fitting.tissue import Tissue

FENG = "feng"
_UNLIKE = 0.2  # by which a sample may differ from the scaled curve before the user is told


def samples_of(options: FitOptions, tissue: Tissue) -> BloodSamples:
    """Return the samples in the files of `blood=`."""
    assert isinstance(options.blood, str | list)
    return read_samples(
        options.blood,
        options.blood_units or None,
        options.blood_columns,
        options.select,
        # What the option says overrides the files, and is applied on the injection's clock.
        decay_corrected=None if options.blood_decay_corrected is None else True,
        half_life=tissue.clock.decay.half_life,
        undisperse=options.dispersion is None,
    )


def scaled_population(
    options: FitOptions, tissue: Tissue
) -> tuple[InputFunction, tuple[str, ...], list[BloodFit]]:
    """Return `population=` in the tissue's unit, what was assumed, and any fits of its fractions.

    The scale is the ratio of sums, over the late samples of `blood=` or frames of `blood_mask=`.
    """
    shape, total, notices, fits = _population(options, float(tissue.frames.end[-1]))
    if tissue.blood_pool is not None:
        measured, expected, what = _in_the_pool(shape, options, *tissue.blood_pool)
    elif options.blood is not None:
        measured, expected, what = _in_the_samples(shape, total, options, tissue, notices)
    elif is_suv_by_weight(shape.units):
        scale, said = unit_uptake(options, tissue)
        notices += [*said, "The input is the population's curve in SUV, with no samples."]
        return replace(shape.scaled(scale), units=tissue.units), tuple(notices), fits
    else:
        raise InputError(
            "The population's curve needs a scale: give late samples as blood=FILE, or a blood "
            "pool as blood_mask=FILE. A curve in SUV is scaled by the dose and the weight."
        )
    if not len(measured) or min(measured.sum(), expected.sum()) <= 0:
        raise InputError(
            f"There are no {what} with activity from {options.scale_from:g} s on, to scale the "
            "population's curve by. Check their times, or give an earlier scale_from=SECONDS."
        )
    scale = float(measured.sum() / expected.sum())
    apart = float(np.abs(measured - scale * expected).max() / measured.mean())
    notices.append(
        f"The input is the population's curve times {scale:.4g}, by {len(measured)} {what} from "
        f"{options.scale_from:g} s on."
        + f" They differ from it by up to {apart:.0%}: its shape may not suit."
        * (apart > _UNLIKE)
    )
    return replace(shape.scaled(scale), units=tissue.units), tuple(notices), fits


def _population(
    options: FitOptions, end: float
) -> tuple[InputFunction, InputFunction | None, list[str], list[BloodFit]]:
    """Return the curve, and the same with its metabolites if it tells them from the parent."""
    given = InputFunction.feng(until=2 * end) if options.population == FENG else options.population
    if isinstance(given, InputFunction):
        return given, given if options.population == FENG else None, [], []
    if not isinstance(given, str):
        raise InputError(f"population must be a file, {FENG} or an InputFunction.")
    samples = read_samples(given, undisperse=options.dispersion is None)
    shape, notices, fits = samples.input_function(None, options.blood_models)
    whole = {role: each for role, each in samples.curves.items() if "parent" not in role}
    samples = replace(samples, curves=whole)
    total = samples.input_function(None)[0] if samples.has_plasma else None
    return shape, total, list(notices), fits


def _in_the_pool(
    shape: InputFunction, options: FitOptions, pool: torch.Tensor, frames: Frames
) -> tuple[np.ndarray, np.ndarray, str]:
    late = (frames.start >= options.scale_from) & pool.isfinite()
    expected = Convolution(shape.extrapolated(float(frames.end[-1])), frames).whole_blood
    return pool[late].numpy(), expected[late].numpy(), "frames of the blood pool"


def _in_the_samples(
    shape: InputFunction,
    total: InputFunction | None,
    options: FitOptions,
    tissue: Tissue,
    notices: list[str],
) -> tuple[np.ndarray, np.ndarray, str]:
    """Compare like with like: the parent if it was measured, else all plasma, else whole blood."""
    curves = _measured(options, tissue, notices)
    plasma, fraction = curves.get("plasma"), curves.get("parent_fraction")
    if plasma and fraction and "parent_plasma" not in curves:
        curves["parent_plasma"] = plasma.scaled(fraction.at(plasma.time))
    role = next((r for r in ("parent_plasma", "plasma", "whole_blood") if r in curves), None)
    if role is None:
        raise InputError(f"{options.blood} has no samples of plasma or of whole blood.")
    if role == "plasma" and total is None:
        notices.append(
            "The samples are of all plasma, but the population's curve is the parent's alone. "
            "If the tracer has metabolites, add the samples' parent fraction."
        )
    samples = _from_the_injection(curves[role].known, options, tissue, notices)
    samples = samples[samples.time >= options.scale_from]
    like = (total or shape) if role == "plasma" else shape
    time, parent, whole = like.extrapolated(samples.time.max(initial=0)).knots()
    expected = np.interp(samples.time, time, whole if role == "whole_blood" else parent)
    return samples.values, expected, f"samples of {role.replace('_', ' ')}"


def _measured(options: FitOptions, tissue: Tissue, notices: list[str]) -> dict[str, Samples]:
    """Return the person's curves by their role, with activities in the tissue's unit."""
    if isinstance(blood := options.blood, InputFunction):
        factor = activity_factor(options.blood_units or blood.units, tissue.units)
        return {"parent_plasma": Samples(blood.time.numpy(), factor * blood.plasma.numpy())}
    if not isinstance(blood, str | list):
        raise InputError("blood must be a file, a list of files or an InputFunction.")
    samples = samples_of(options, tissue)
    factor, converted = samples.factor_to(tissue.units)
    notices += [*samples.notices, *converted]
    curves = {role: joined(parts) for role, parts in samples.curves.items()}
    return {role: each.scaled(factor if role in ACTIVITIES else 1) for role, each in curves.items()}


def _from_the_injection(
    samples: Samples, options: FitOptions, tissue: Tissue, notices: list[str]
) -> Samples:
    """Late samples do not show the bolus, so they are taken to count as PET-BIDS says."""
    clock, zero = tissue.clock, tissue.clock.time_zero
    samples = replace(samples, time=samples.time + zero)
    if zero:
        notices.append(
            f"The samples' times and decay are taken to refer to TimeZero, {zero:+g} s after the "
            "injection."
        )
    if options.blood_decay_corrected is False:
        half_life = clock.half_life("The blood is not corrected for decay")
        return samples.scaled(2 ** (samples.time / half_life))
    return samples.scaled(clock.factor_from_time_zero(tissue.units))
