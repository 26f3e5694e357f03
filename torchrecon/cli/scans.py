"""The study that a command's settings call for: read from a file, or simulated."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from torchrecon.cli.settings import plain
from torchrecon.errors import InputError
from torchrecon.io.scans.scan import LOAD_OPTIONS, override
from torchrecon.physics import Study
from torchrecon.workflows.reconstruction import run


def study_of(config: DictConfig, *, allow_negative: bool = False) -> Study:
    """Return the scan of `scan=` with the `study.NAME=` overrides; without one, a simulation."""
    if config.scan is not None:
        return read_scan(config, str(config.scan), allow_negative=allow_negative)
    options = load_options(config)
    if "counts" in options:  # they would get the geometry and corrections of the simulation
        raise InputError("study.counts= needs a scan. Give the counts' file as scan=FILE.")
    from torchrecon.cli.simulate import simulated  # the phantoms are slow to import

    return override(simulated(config), **options)


def read_scan(
    config: DictConfig, path: str | Path, *, allow_negative: bool, **fields: Any
) -> Study:
    """Return a scan file as the settings say to read it. `fields` override those too."""
    return run.read_scan(path, load_options(config) | fields, allow_negative=allow_negative)


def load_options(config: DictConfig) -> dict[str, Any]:
    """Return the reading options and the `study.NAME=` that are given, as `load` takes them."""
    options = {name: value for name, value in plain(config).items() if name in LOAD_OPTIONS}
    given = {name: value for name, value in plain(config.study).items() if value is not None}
    return options | {name: None if value == "none" else value for name, value in given.items()}
