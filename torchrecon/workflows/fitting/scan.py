"""The fits of one scan: its tissue and its input are read once, for any number of models."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrecon import kinetics
from torchrecon.errors import InputError
from torchrecon.kinetics import Fit, Flag, Frames, fit_delay, fit_dispersion
from torchrecon.kinetics.delay import MOST_DISPERSION
from torchrecon.kinetics.linear import default_t_star
from torchrecon.kinetics.models import model_named
from torchrecon.kinetics.nonlinear import RATES
from torchrecon.workflows.fitting import remarks
from torchrecon.workflows.fitting.beds import fit_beds
from torchrecon.workflows.fitting.blood import Input, read_input
from torchrecon.workflows.fitting.clock import gap_notices
from torchrecon.workflows.fitting.curves import tissue_of_table
from torchrecon.workflows.fitting.dose import unit_uptake
from torchrecon.workflows.fitting.image import tissue_of_image
from torchrecon.workflows.fitting.options import FitOptions, about
from torchrecon.workflows.fitting.outcome import Comparison, TissueFit
from torchrecon.workflows.fitting.tissue import Tissue

Models = Mapping[str, Mapping[str, Any]]  # the options of each model
Progress = Callable[[int, int], None] | None

_DELAY_RANGE = 60.0


def fit_scan(
    models: Models, given: FitOptions, notify: Callable[[str], None] | None, progress: Progress
) -> Comparison:
    """Fit each model to the same curves."""
    notices: list[str] = []

    def tell(*sentences: str, prefix: str = "") -> tuple[str, ...]:
        for sentence in sentences:
            notices.append(prefix + sentence)
            if notify:
                notify(prefix + sentence)
        return sentences

    with about(given.image if given.tacs is None else given.tacs):
        if given.tacs is None:
            tissue = tissue_of_image(given, may_be_static=models.keys() <= {"suvr", "suv"})
        else:
            tissue = tissue_of_table(given)
    tell(*remarks.idle_options(list(models), given))
    tell(*tissue.notices, *(() if tissue.beds else gap_notices(tissue.frames)))
    needs, found, sources = {model_named(name).needs for name in models}, None, {}
    if "blood" in needs:
        found = read_input(given, tissue)
        with about(tissue.file):
            found = _aligned(found, given, tissue, models)
        tell(*found.notices)
    if "dose" in needs:
        with about(tissue.file):
            sources["dose"], said = unit_uptake(given, tissue)
        tell(*said)
    shared, fits = tuple(notices), {}
    for name, asked in models.items():
        prefix, need = f"{name}: " * (len(models) > 1), model_named(name).needs
        blood = found if need == "blood" else None
        own = tell(*remarks.late_start(name, tissue), prefix=prefix)
        with about(tissue.file):
            source = blood.blood if blood else sources.get(need)
            result = _fitted(name, asked, source, given, tissue, progress)
        own += tell(*remarks.choices(name, asked, result, tissue), prefix=prefix)
        own += tell(*remarks.doubts(result, tissue), prefix=prefix)
        fits[name] = TissueFit(
            **vars(result),
            model=name,
            tissue=tissue,
            blood=blood.blood if blood else None,
            blood_fits=blood.fits if blood else (),
            notices=shared + own,
            settings={"model": {"name": name, **asked, **result.used}, **given.settings()},
        )
    return Comparison(fits, tuple(notices))


def _fitted(
    model: str,
    asked: Mapping[str, Any],
    source: Any,
    given: FitOptions,
    tissue: Tissue,
    progress: Progress,
) -> Fit:
    options, kind = dict(asked), model_named(model)
    takes_later_half = "t_star" in kind.options and kind.t_star is None
    if tissue.beds and takes_later_half and options.get("t_star") is None:
        options["t_star"] = min(default_t_star(bed.frames) for bed in tissue.beds)

    def fit_curves(curves: Tensor, frames: Frames) -> Fit:
        reference = tissue.reference if kind.needs == "reference" else None
        result = kinetics.fit(
            model,
            curves,
            reference.during(frames) if reference else source,
            frames,
            weights=_weights(given.weights, tissue, frames),
            errors=given.errors,
            progress=progress,
            **options,
        )
        # Every bed gets what was chosen for the first.
        options.update({name: x for name, x in result.used.items() if name != "t_end"})
        return result

    if tissue.beds:
        result = fit_beds(tissue.beds, fit_curves)
    else:
        result = fit_curves(tissue.curves, tissue.frames)
    if (result.flags == Flag.NO_DATA).all():
        raise InputError("No curve has signal in enough frames to be fitted. Check the data.")
    return result


def _weights(choice: str, tissue: Tissue, frames: Frames) -> Any:
    if choice == "auto" and tissue.weights is not None:
        return tissue.weights
    if choice == "decay":
        half_life = tissue.clock.half_life("weights=decay was chosen")
        return frames.duration * 2 ** (-frames.middle / half_life)
    return torch.ones(len(frames)) if choice == "uniform" else frames.duration


def _aligned(found: Input, given: FitOptions, tissue: Tissue, models: Models) -> Input:
    """Return the input with the delay and the dispersion that were given, or that fit best."""
    blood, notices = found.blood, found.notices
    delay: Any = given.delay
    dispersion: Any = given.dispersion
    if dispersion not in (None, "auto"):
        blood = blood.undispersed(dispersion)
        notices += (f"The blood is corrected for a dispersion of {dispersion:g} s.",)
    if delay != "auto":
        blood = blood.delayed(delay)
    if "auto" not in (delay, dispersion):
        return replace(found, blood=blood, notices=notices)
    largest = max(tissue.beds, key=lambda bed: bed.curves.shape[1], default=tissue)
    mean, frames = largest.curves.nanmean(1), largest.frames
    model = next(iter(models)) if len(models) == 1 and models.keys() <= RATES.keys() else "2tcm"
    if dispersion == "auto":
        vB = next((each["vB"] for each in models.values() if each.get("vB") is not None), None)
        if vB is None:
            raise InputError(
                "dispersion=auto needs a fixed blood volume, as in model.vB=0.05: the tissue "
                "cannot tell dispersion from more blood."
            )
        width, more = fit_dispersion(mean, blood, frames, vB=vB, with_delay=delay == "auto")
        blood = blood.undispersed(width)
        notices += (_found("dispersion", width, MOST_DISPERSION),)
    else:
        more = fit_delay(mean, blood, frames, model=model, within=_DELAY_RANGE)
    if delay == "auto":
        notices += (_found("delay", more, _DELAY_RANGE),)
    return replace(found, blood=blood.delayed(more), notices=notices)


def _found(name: str, seconds: float, limit: float) -> str:
    edge = " That is the limit of the search: check the times." * (abs(seconds) >= limit)
    return f"The fitted {name} is {seconds:.1f} s.{edge}"
