"""`torchrecon fit`: from series or region curves to kinetic parameters."""

from typing import Any

from omegaconf import DictConfig
from rich.console import Console

from torchrecon.cli import console
from torchrecon.cli.common_options import applicable
from torchrecon.cli.output import output_of
from torchrecon.cli.settings import plain
from torchrecon.kinetics.models import options_of
from torchrecon.workflows.fitting.group import GroupFit
from torchrecon.workflows.fitting.options import FitOptions
from torchrecon.workflows.fitting.outcome import Comparison
from torchrecon.workflows.fitting.run import fit


def run(config: DictConfig) -> None:
    """Fit the models to a table, a series or a data set, and write the results."""
    output = output_of(config)
    settings = plain(config)
    model, options = _model_of(settings["model"])
    options |= {name: settings[name] for name in FitOptions.names()}
    called = model if isinstance(model, str) else ", ".join(model)
    with Console(stderr=True).status(f"Fitting {called}") as status:
        found = fit(
            model,
            out=output,
            notify=console.notice,
            progress=lambda done, total: status.update(f"Fitted {done} of {total}"),
            **options,
        )
    console.say(f"Fitted {called} to {_summary(found)}.")
    console.say(f"The results are in {output.path}. Open {output.path / 'report.html'}")


def _model_of(group: dict[str, Any]) -> tuple[str | list[str], dict[str, Any]]:
    """Return the model, or the list of them, and the options that apply."""
    model = group["name"]
    if model == "compare":
        names = group.pop("names") or []
        model = [str(name) for name in (names if isinstance(names, list) else [names])]
        group = {option: value for option, value in group.items() if value is not None}
        group["name"] = " or ".join(model)
    names = [model] if isinstance(model, str) else model
    options = applicable("model", group, {each for name in names for each in options_of(name)})
    del options["name"]
    return model, options


def _summary(found: Any) -> str:
    if isinstance(found, GroupFit):
        fitted, failed = len(found.notices), ", ".join(found.failures)
        left_out = f"; not to {failed}" if failed else ""
        return f"{fitted} of {fitted + len(found.failures)} scans{left_out}"
    tissue = found.tissue
    what = f"{tissue.curves.shape[1]:,} {'regions' if tissue.names else 'voxels'}"
    return what if isinstance(found, Comparison) else f"{what}: {', '.join(found.parameters)}"
