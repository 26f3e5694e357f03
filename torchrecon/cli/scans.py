"""The study that a command's settings call for: read from a file, or simulated."""

from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from torchrecon import operators
from torchrecon.errors import InputError, check_choice
from torchrecon.io.scan import load, override
from torchrecon.physics import Study

_READING = (
    *("variable", "axes", "angle_unit", "mu_unit", "energy_window", "system_order", "dtype"),
    *("raw_shape", "raw_dtype", "raw_offset"),
)


def study_of(config: DictConfig, *, allow_negative: bool = False) -> Study:
    """Return the scan of `scan=` with the `study.NAME=` overrides; without one, a simulation."""
    given: dict[str, Any] = {
        name: None if value == "none" else value
        for name, value in plain(config.study).items()
        if value is not None
    }
    options = {name: value for name, value in plain(config).items() if name in _READING}
    if config.scan is None:
        if "counts" in given:  # they would get the geometry and corrections of the simulation
            raise InputError("study.counts= needs a scan. Give the counts' file as scan=FILE.")
        from torchrecon.cli.simulate import simulated

        return override(simulated(config), **options, **given)
    if allow_negative:
        given.setdefault("precorrected", "auto")
    return load(str(config.scan), **options, **given)


def check_hardware(config: DictConfig) -> torch.device:
    """Return the device to work on, once it and the chosen projector are known to be there."""
    name = check_choice("projector", config.projector.name, ("builtin", "torch_radon"))
    if name == "torch_radon":
        operators.TorchRadon.require()
    wanted = config.device
    if wanted == "auto":
        wanted = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.ones(1, device=str(wanted)).cpu().to(str(wanted)).device
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(
            f"device={wanted} is not available to this build of PyTorch on this machine. "
            "Use device=cpu, or cuda, cuda:N or mps where there is one."
        ) from None


def placed(study: Study, config: DictConfig, device: torch.device) -> Study:
    """Return the study on its device, with the chosen projector."""
    study = study if study.counts.device == device else study.to(device)
    if config.projector.name == "torch_radon":
        return study.replace(system=operators.TorchRadon.like(study.projector))
    return study


def plain(node: DictConfig) -> dict[str, Any]:
    """Return settings as a dictionary of plain values."""
    settings: Any = OmegaConf.to_container(node, resolve=True)
    return settings
