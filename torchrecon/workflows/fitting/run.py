"""From a series or region curves, and blood or a reference region, to kinetic parameters."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torchrecon.errors import InputError, check_choice, check_flag
from torchrecon.io.files import user_path
from torchrecon.io.stored.results import result_in
from torchrecon.kinetics.models import REFERENCE_MODELS, model_named, options_of
from torchrecon.workflows.fitting.group import fit_group
from torchrecon.workflows.fitting.options import File, FitOptions
from torchrecon.workflows.fitting.scan import Models, Progress, fit_scan
from torchrecon.workflows.fitting.writing import write_scan
from torchrecon.workflows.output import OutputFolder


def fit(
    model: str | Sequence[str] = "2tcm",
    *,
    out: File | OutputFolder | None = None,
    overwrite: bool = False,
    notify: Callable[[str], None] | None = None,
    progress: Progress = None,
    **options: Any,
) -> Any:
    """Fit a kinetic model to a series or to region curves, as `torchrecon fit` does.

    The tissue and the blood are brought to one unit, one clock and one decay state, and are
    checked against each other. `kinetics.fit` is the fit alone, for arrays that are ready.

        found = tr.fit("logan", tacs="tacs.tsv", blood="blood.tsv", t_star=1800)
        found.names, found["VT"], found["VT_se"], found.notices

    Args:
        model: One of `kinetics.MODELS` or `kinetics.REFERENCE_MODELS`, `suv`, or a list of them.
        out: A folder for the files that the command writes. By default none are written.
        overwrite: Replace an earlier result in `out`.
        notify: Called with each notice as it arises.
        progress: Called with the number of curves, or of a group's scans, that are done and of all.
        options: Those of the command, under the same names, and the model's own without
            `model.`. In place of a file, `image` takes a `Volume`, `tacs` what `io.read_curves`
            returns, `blood` and `population` an `InputFunction`, `frames` a `Frames`, and `mask`,
            `labels`, `blood_mask` and `reference` a `Volume` or an array.

    Returns:
        A `kinetics.Fit` with `names`, `maps`, `rows` and `notices`. For a list of models, a
        mapping from each to its fit, with `rows` and `notices`. With `bids` or `select="all"`,
        the group's `rows`, `failures` and `notices`.
    """
    models = _with_their_options(model, options)
    given = FitOptions(**{name: options[name] for name in options.keys() & FitOptions.names()})
    _check_reference(models, given)
    of_models = {name: value for name, value in options.items() if name not in given.names()}
    naming = {"name": model} if isinstance(model, str) else {"name": "compare", "names": [*models]}
    settings = {"model": naming | of_models, **given.settings()}
    if out is not None and not isinstance(out, OutputFolder):
        kept = json.dumps(settings, indent=2, default=str)  # is YAML too
        out = OutputFolder(user_path(str(out)), kept, overwrite=check_flag("overwrite", overwrite))
    if given.is_group:
        return fit_group(models, given, settings, out, notify, progress)
    found = fit_scan(models, given, notify, progress)
    if out is not None:
        file = found.tissue.file
        with out.publish(None if file is None else result_in(user_path(file))) as folder:
            write_scan(folder, found)
    return found[model] if isinstance(model, str) else found


def _with_their_options(model: str | Sequence[str], options: Mapping[str, Any]) -> Models:
    """Give each model the options that it knows. Every option must be known to one."""
    names = [model] if isinstance(model, str) else list(map(str, model or ()))
    if not names:
        raise InputError('The list of models is empty. Name them as in "model=[1tcm,logan]".')
    known = {option for name in names for option in options_of(name)}
    for option in options:
        check_choice(f"option of a {' or '.join(names)} fit", option, {*FitOptions.names(), *known})
    return {
        name: {option: value for option, value in options.items() if option in options_of(name)}
        for name in names
    }


def _check_reference(models: Models, given: FitOptions) -> None:
    needs = {model_named(name).needs: name for name in models}
    if "reference" in needs and given.reference is None:
        raise InputError(
            f"{needs['reference']} needs a reference region, and none was given. Give reference= "
            "with a region of the table, a label or name in labels=FILE, or a mask's file."
        )
    if "reference" not in needs and given.reference is not None:
        raise InputError(
            f"{' and '.join(models)} cannot use reference=. Choose a model that does: "
            f"{', '.join(REFERENCE_MODELS)}."
        )
