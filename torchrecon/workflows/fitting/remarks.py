"""What a user should know about a fit: the values that it chose, and the reasons to doubt it."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchrecon.kinetics import Fit, Flag
from torchrecon.kinetics.models import model_named
from torchrecon.workflows.fitting.names import listed
from torchrecon.workflows.fitting.options import FitOptions
from torchrecon.workflows.fitting.tissue import Tissue

_LATE_START = 0.05  # as a share of the scan
_OF_THE_BLOOD = ("blood", "blood_mask", "population", "parent_fraction", "plasma_ratio")


def idle_options(models: Sequence[str], given: FitOptions) -> list[str]:
    """Return a notice of each input that none of the models uses."""
    needs = {model_named(name).needs for name in models}
    idle = [] if "blood" in needs else [*_OF_THE_BLOOD, "dispersion"]
    if "dose" not in needs and given.population is None:
        idle += ["dose", "body_weight"]
    idle = [name for name in idle if getattr(given, name) is not None]
    if given.delay and "blood" not in needs:
        idle.append("delay")
    notices = [f"{name}= has no effect on {' and '.join(models)}, and is ignored." for name in idle]
    if given.voxels and given.tacs is not None:
        notices.append("voxels=true has no effect on a table of curves. For maps, give image=.")
    return notices


def late_start(model: str, tissue: Tissue) -> tuple[str, ...]:
    """Return a notice if a model needs early frames that the scan lacks."""
    start, end = float(tissue.frames.start[0]), float(tissue.frames.end[-1])
    if start < _LATE_START * end:
        return ()
    if model in ("logan", "ma1"):
        method = "Logan's plot" if model == "logan" else "MA1"
        return (
            f"The first frame starts at {start:g} s, but {method} needs the tissue's area from the "
            "injection. It is taken to rise evenly until then, which biases VT: prefer 1tcm or "
            "2tcm.",
        )
    if model_named(model).needs == "reference" and model != "suvr":
        return (
            f"The first frame starts at {start:g} s, but {model} needs the reference's curve from "
            "the injection. It is taken to rise evenly until then, which biases the fit: prefer "
            "suvr.",
        )
    return ()


def choices(model: str, asked: Mapping[str, Any], result: Fit, tissue: Tissue) -> tuple[str, ...]:
    """State the t* and the k2' that the user left open."""
    sentences, used = [], result.used
    if "k2prime" in used and asked.get("k2prime") in (None, "auto"):
        sentences.append(
            f"k2' is {used['k2prime']:.4g} /min: the median that SRTM finds in the curves that "
            "bind most. Give another with model.k2prime."
        )
    t_star = model_named(model).t_star if asked.get("t_star") is None else asked["t_star"]
    if "t_star" in used and t_star in (None, "auto") and len(tissue.frames) > 1:
        count = int(result.fitted.isfinite().any(1).sum())
        is_chosen = t_star == "auto" and model_named(model).slope
        why = "chosen from the data" if is_chosen else "the later half of the scan"
        sentences.append(
            f"t* is {used['t_star']:g} s, {why}: {count} frames are fitted. Give another with "
            "model.t_star."
        )
    return tuple(sentences)


def doubts(result: Fit, tissue: Tissue) -> tuple[str, ...]:
    """Return a sentence for each flag that was raised."""
    sentences = []
    for reason in Flag:
        flagged = (result.flags & reason).nonzero()[:, 0].tolist()
        if not flagged:
            continue
        names = listed([tissue.names[index] for index in flagged] if tissue.names else [])
        count = f"{len(flagged):,} of {len(result.flags):,}"
        if reason == Flag.BELOW_REFERENCE:
            sentences.append(_binds_more(names or f"{count} voxels", result, tissue))
        else:
            where = f": {names}. See quality.tsv" if names else ". See flags.nii.gz"
            sentences.append(f"{count} fits are flagged '{reason.describe()}'{where}.")
    return tuple(sentences)


def _binds_more(targets: str, result: Fit, tissue: Tissue) -> str:
    assert tissue.reference is not None
    name = next(iter(result.parameters))
    finding = "below 1" if name == "SUVR" else "negative"
    return (
        f"The reference region, {tissue.reference.name}, binds more than {targets}: {name} is "
        f"{finding} there. A reference must be free of specific binding. Unless these are fluid, "
        "bone or white matter, check that reference= names the right region."
    )
