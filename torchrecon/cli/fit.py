"""`torchrecon fit`: from a series or region curves, and blood, to kinetic parameters."""

from omegaconf import DictConfig
from rich.console import Console

from torchrecon.cli import console
from torchrecon.cli.common_options import applicable
from torchrecon.cli.output import output_of
from torchrecon.cli.settings import plain
from torchrecon.kinetics.fitting import options_of
from torchrecon.workflows.fitting.options import FitOptions
from torchrecon.workflows.fitting.run import fit


def run(config: DictConfig) -> None:
    """Fit one model to a table or a series, and write the results."""
    output = output_of(config)
    settings = plain(config)
    options = applicable("model", settings["model"], options_of(config.model.name))
    model = options.pop("name")
    options |= {name: settings[name] for name in FitOptions.names()}
    with Console(stderr=True).status(f"Fitting {model}") as status:
        found = fit(
            model,
            out=output,
            notify=console.notice,
            progress=lambda done, total: status.update(f"Fitted {done} of {total}"),
            **options,
        )
    what = f"{len(found.flags):,} {'regions' if found.names else 'voxels'}"
    console.say(f"Fitted {model} to {what}: {', '.join(found.parameters)}.")
    console.say(f"The results are in {output.path}. Open {output.path / 'report.html'}")
