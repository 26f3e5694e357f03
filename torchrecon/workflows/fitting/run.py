"""From a series or region curves, and blood, to kinetic parameters."""

import json
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrecon import kinetics
from torchrecon.errors import InputError, check_choice, check_flag
from torchrecon.io.files import user_path
from torchrecon.io.stored.results import result_in
from torchrecon.kinetics import Fit, Flag, Frames, InputFunction, fit_delay
from torchrecon.kinetics.fitting import options_of
from torchrecon.kinetics.graphical import default_t_star
from torchrecon.kinetics.nonlinear import RATES
from torchrecon.workflows.fitting.beds import fit_beds
from torchrecon.workflows.fitting.blood import read_input
from torchrecon.workflows.fitting.clock import gap_notices
from torchrecon.workflows.fitting.curves import tissue_of_table
from torchrecon.workflows.fitting.image import tissue_of_image
from torchrecon.workflows.fitting.options import File, FitOptions, about
from torchrecon.workflows.fitting.outcome import TissueFit, write_fit
from torchrecon.workflows.fitting.tissue import Tissue
from torchrecon.workflows.output import OutputFolder

_DELAY_RANGE = 60.0
_LATE_START = 0.05  # as a share of the scan


def fit(
    model: str = "2tcm",
    *,
    out: File | OutputFolder | None = None,
    overwrite: bool = False,
    notify: Callable[[str], None] | None = None,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> TissueFit:
    """Fit a kinetic model to a series or to region curves, as `torchrecon fit` does.

    The tissue and the blood are brought to one unit, one clock and one decay state, and are
    checked against each other. `kinetics.fit` is the fit alone, for arrays that are ready.

        found = tr.fit("logan", tacs="tacs.tsv", blood="blood.tsv", t_star=1800)
        found.names, found["VT"], found.notices

    Args:
        model: One of `kinetics.MODELS`.
        out: A folder for the files that the command writes. By default none are written.
        overwrite: Replace an earlier result in `out`.
        notify: Called with each notice as it arises.
        progress: Called with the number of curves done, and of all that have signal.
        options: Those of the command, under the same names, and the model's own without
            `model.`. In place of a file, `image` takes a `Volume`, `tacs` what `io.read_curves`
            returns, `blood` an `InputFunction`, `frames` a `Frames`, and `mask`, `labels` and
            `blood_mask` a `Volume` or an array.
    """
    own = (*options_of(model), "vB")
    for name in options:
        check_choice(f"option of a {model} fit", name, (*FitOptions.names(), *own))
    of_model = {name: options.pop(name) for name in list(options) if name in own}
    given = FitOptions(**options)
    if out is not None and not isinstance(out, OutputFolder):
        kept = json.dumps(_settings(model, of_model, given), indent=2, default=str)  # is YAML too
        out = OutputFolder(user_path(str(out)), kept, overwrite=check_flag("overwrite", overwrite))
    found = _fit(model, of_model, given, notify, progress)
    if out is not None:
        file = found.tissue.file
        with out.publish(None if file is None else result_in(user_path(file))) as folder:
            write_fit(folder, found)
    return found


def _fit(
    model: str,
    of_model: dict[str, Any],
    given: FitOptions,
    notify: Callable[[str], None] | None,
    progress: Callable[[int, int], None] | None,
) -> TissueFit:
    notices: list[str] = []

    def tell(*sentences: str) -> None:
        for sentence in sentences:
            notices.append(sentence)
            if notify:
                notify(sentence)

    with about(given.image if given.tacs is None else given.tacs):
        tissue = (tissue_of_image if given.tacs is None else tissue_of_table)(given)
    tell(*tissue.notices, *(() if tissue.beds else gap_notices(tissue.frames)))
    blood, blood_notices = read_input(given, tissue)
    if "t_star" in options_of(model) and of_model.get("t_star") is None:
        of_model["t_star"] = min(default_t_star(each.frames) for each in tissue.beds or [tissue])
    with about(tissue.file):
        blood, delay_notices = _delayed(blood, given.delay, tissue, model)
        tell(*blood_notices, *delay_notices, *_late_start(model, tissue))

        def fit_curves(curves: Tensor, frames: Frames) -> Fit:
            weights = _weights(given.weights, tissue, frames)
            return kinetics.fit(
                model, curves, blood, frames, weights=weights, progress=progress, **of_model
            )

        result = (
            fit_beds(tissue.beds, fit_curves)
            if tissue.beds
            else fit_curves(tissue.curves, tissue.frames)
        )
        if (result.flags == Flag.NO_DATA).all():
            raise InputError("No curve has signal in enough frames to be fitted. Check the data.")
    tell(*_doubts(result, tissue))
    return TissueFit(
        **vars(result),
        model=model,
        tissue=tissue,
        blood=blood,
        notices=tuple(notices),
        settings=_settings(model, of_model, given),
    )


def _settings(model: str, of_model: dict[str, Any], given: FitOptions) -> dict[str, Any]:
    return {"model": {"name": model, **of_model}, **given.settings()}


def _weights(choice: str, tissue: Tissue, frames: Frames) -> Any:
    if choice == "auto" and tissue.weights is not None:
        return tissue.weights
    if choice == "decay":
        half_life = tissue.clock.half_life("weights=decay was chosen")
        return frames.duration * 2 ** (-frames.middle / half_life)
    return torch.ones(len(frames)) if choice == "uniform" else frames.duration


def _delayed(
    blood: InputFunction, delay: Any, tissue: Tissue, model: str
) -> tuple[InputFunction, tuple[str, ...]]:
    if delay != "auto":
        return blood.delayed(delay), ()
    largest = max(tissue.beds, key=lambda bed: bed.curves.shape[1], default=tissue)
    mean, model = largest.curves.nanmean(1), model if model in RATES else "2tcm"
    found = fit_delay(mean, blood, largest.frames, model=model, within=_DELAY_RANGE)
    edge = " That is the limit of the search: check the times." * (abs(found) >= _DELAY_RANGE)
    return blood.delayed(found), (f"The fitted delay is {found:.1f} s.{edge}",)


def _late_start(model: str, tissue: Tissue) -> tuple[str, ...]:
    start, end = float(tissue.frames.start[0]), float(tissue.frames.end[-1])
    if model != "logan" or start < _LATE_START * end:
        return ()
    return (
        f"The first frame starts at {start:g} s, but Logan's plot needs the tissue's area from the "
        "injection. It is taken to rise evenly until then, which biases VT: prefer 1tcm or 2tcm.",
    )


def _doubts(result: Fit, tissue: Tissue) -> tuple[str, ...]:
    """Return a sentence for each flag that was raised."""
    sentences = []
    for reason in Flag:
        flagged = (result.flags & reason).nonzero()[:, 0].tolist()
        if flagged:
            names = [tissue.names[index] for index in flagged[:6]] if tissue.names else []
            listed = ", ".join(names + ["..."] * (len(flagged) > 6))
            where = f": {listed}. See quality.tsv" if names else ". See flags.nii.gz"
            count = f"{len(flagged):,} of {len(result.flags):,}"
            sentences.append(f"{count} fits are flagged '{reason.describe()}'{where}.")
    return tuple(sentences)
